"""Plots of mode shapes, and of a recording that was analysed as one joint or ambient window."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal

from poletrack.core.settings import Stream
from poletrack.estimate import WholeWindow
from poletrack.report.plots._style import COLOURS, MUTED, frequency_axis, literal

_MOST_NAMES = 12
_SEGMENTS = 8
"""An ambient window's length over the segment length of its plotted Welch spectrum."""


def draw_shapes(axes: Axes, stream: Stream, shapes: Sequence[np.ndarray]) -> None:
    """Plot each mode shape against the channels, in its own colour.

    A shape is divided by its value in its largest channel, and the real part is drawn.
    """
    axes.axhline(0, color="#adb5bd", linewidth=0.8)
    for shape, colour in zip(shapes, COLOURS, strict=False):
        relative = shape / shape[np.nanargmax(abs(shape))]
        axes.plot(relative.real, "o-", color=colour, ms=4 if stream.width <= 32 else 0, lw=1.2)
    shown = range(0, stream.width, math.ceil(stream.width / _MOST_NAMES))
    names = [stream.channel(k).removeprefix(f"{stream.name}:") for k in shown]
    slant = 30 if sum(map(len, names)) > 50 else 0
    axes.set_xticks(shown, map(literal, names), rotation=slant, ha="right" if slant else "center")
    axes.set(xlabel="channel", ylabel="mode shape", ylim=(-1.15, 1.15), yticks=[-1, 0, 1])


def draw_channels(figure: Figure, windows: Sequence[tuple[Stream, WholeWindow]]) -> None:
    """Draw each window's spectrum with its modes marked, and resize the figure to fit.

    If the stream has several channels, a second panel shows the mode shapes.
    """
    panels = 2 if windows[0][0].width > 1 else 1
    figure.set_size_inches(10, 3.8 * panels * len(windows))
    rows = figure.subplots(panels * len(windows), squeeze=False).reshape(len(windows), panels)
    for axes, (stream, window) in zip(rows, windows, strict=True):
        leading = np.sort(np.argsort(-window.modes["snr_db"])[: len(COLOURS)])
        _draw_spectrum(axes[0], stream, window, leading)
        if panels > 1:
            draw_shapes(axes[1], stream, list(window.shapes[leading]))


def _draw_spectrum(axes: Axes, stream: Stream, window: WholeWindow, leading: np.ndarray) -> None:
    modes, count = window.modes, window.samples.shape[1]
    top = 1.4 * abs(modes["frequency"][leading]).max(initial=0) or stream.rate / 2
    top = min(top, stream.rate / 2)
    low, high = window.analysis.band or (-top if stream.is_complex else 0.0, top)
    scale, unit = frequency_axis(max(abs(low), abs(high)))
    segment = count // _SEGMENTS if window.analysis.ambient and count > 256 else count
    taper = np.hanning(segment) if window.analysis.ambient else np.hanning(2 * segment)[segment:]
    samples = np.nan_to_num(window.samples)
    samples /= abs(samples).max() or 1.0
    power = signal.welch(samples, window=taper, nfft=2 * segment, return_onesided=False)[1]
    bins = np.arange(
        *(round(edge / window.rate * 2 * segment) + k for k, edge in enumerate((low, high)))
    )
    frequencies = bins * window.rate / (2 * segment) * scale
    power = power[:, bins % (2 * segment)]
    levels = 10 * np.log10(power.sum(axis=0) + 1e-300)
    if stream.width > 1:
        each = 10 * np.log10(power[power.any(axis=1)][:_MOST_NAMES] + 1e-300)
        axes.plot(frequencies, each.T - levels.max(), color="#ced4da", linewidth=0.5)
    levels -= levels.max()
    axes.plot(frequencies, levels, color="#495057", linewidth=1)
    heights = np.interp(modes["frequency"] * scale, frequencies, levels) + 3
    axes.plot(modes["frequency"] * scale, heights, "v", color=MUTED, ms=3.5)
    for k, colour in zip(leading, COLOURS, strict=False):
        frequency, ratio = modes["frequency"][k] * scale, 100 * modes["damping_ratio"][k]
        label = f"{frequency:.4g} {unit}, {f'{ratio:.2g}%' if ratio else 'harmonic'}"
        axes.plot(frequency, heights[k], "v", color=colour, ms=7, label=label)
    axes.set_title(literal(stream.name), fontweight="bold")
    axes.set(xlabel=f"frequency ({unit})", ylabel="level (dB)", xlim=(low * scale, high * scale))
    axes.set_ylim(max(np.percentile(levels, 2) - 15, -120), 8)
    if len(leading):
        axes.legend(
            loc="upper left",
            bbox_to_anchor=(1, 1),
            title="frequency, damping ratio",
            title_fontsize=8.5,
        )
