"""Plots of one window: its poles and zeros, the tests that tell signal from noise, and the fit."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from poletrack.core.settings import Stream
from poletrack.estimate import WholeWindow, dominant
from poletrack.report.plots._style import COLOURS, INK, MUTED, TimeAxis, frequency_axis, literal

_SIGNAL, _ZERO = COLOURS[:2]
_DATA, _RESIDUAL = "#74808c", "#a5c8e8"


def draw_modes(figure: Figure, windows: Sequence[tuple[Stream, WholeWindow]]) -> None:
    """Draw four panels for each window, and resize the figure to fit them.

    The panels show the poles and zeros, each pole's doublet distance and instability, the samples
    with their fit, and the spectrum.
    """
    figure.set_size_inches(12, 7.5 * len(windows))
    grid = figure.add_gridspec(2 * len(windows), 2, width_ratios=[1, 1.9])
    for number, (stream, window) in enumerate(windows):
        plane, wave, tests, spectrum = (figure.add_subplot(grid[4 * number + k]) for k in range(4))
        found = window.modes
        _draw_plane(plane, window.poles, window.fit.zeros)
        _draw_tests(tests, window.poles)
        _draw_fit(wave, stream, window, len(found))
        _draw_spectrum(spectrum, stream, window, found)


def _draw_poles(axes: Axes, x: np.ndarray, y: np.ndarray, is_signal: np.ndarray) -> None:
    size = 4 if len(x) < 400 else 2.5
    axes.plot(x[~is_signal], y[~is_signal], "x", color=MUTED, ms=size, mew=0.7, label="noise pole")
    size, edge = (8, 0.6) if is_signal.sum() < 60 else (4.5, 0.0)
    x, y = x[is_signal], y[is_signal]
    axes.plot(x, y, "X", color=_SIGNAL, ms=size, mec="w", mew=edge, label="signal pole")


def _draw_plane(axes: Axes, poles: np.ndarray, zeros: np.ndarray) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    axes.plot(circle.real, circle.imag, color="#ced4da", linewidth=0.8)
    size = 5 if len(zeros) < 400 else 3
    axes.plot(zeros.real, zeros.imag, "o", mfc="none", mec=_ZERO, ms=size, mew=0.5, label="zero")
    _draw_poles(axes, poles["pole"].real, poles["pole"].imag, poles["is_signal"])
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), aspect="equal", xlabel="Re z", ylabel="Im z")
    axes.set(title="Poles and zeros", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    axes.legend(loc="lower center", ncols=3, borderaxespad=0, columnspacing=0.6, handletextpad=0)


def _draw_tests(axes: Axes, poles: np.ndarray) -> None:
    x, y = (np.clip(poles[test], 1e-8, 1e6) for test in ("doublet_distance", "instability"))
    _draw_poles(axes, x, y, poles["is_signal"])
    axes.set(title="The two tests", xlabel="doublet distance", ylabel="instability")
    if np.isfinite(x + y).any():
        axes.set(xscale="log", yscale="log")
        axes.minorticks_off()


def _draw_fit(axes: Axes, stream: Stream, window: WholeWindow, count: int) -> None:
    samples, fit = window.fit.samples, window.fit.model
    times = stream.start + window.delay + np.arange(len(samples)) / window.rate
    clock = TimeAxis(times[0], times[-1], is_dated=stream.is_dated)
    clock.label(axes)
    times = clock.place(times)
    width = 1.1 if len(samples) < 1500 else 0.5
    axes.plot(times, samples.real, color=_DATA, linewidth=1.8 * width, alpha=0.6, label="samples")
    axes.plot(times, fit.real, color=_SIGNAL, linewidth=0.8 * width, label="fit")
    scale = float(abs(samples).max()) or 1.0
    left = np.std((samples - fit) / scale) / (np.std(samples / scale) or 1.0)
    modes = "1 mode leaves" if count == 1 else f"{count} modes leave"
    axes.set_title(literal(stream.name), fontweight="bold")
    axes.set_title(f"{modes} {100 * left:.3g}% of the signal", loc="right", size=9.5, color=MUTED)
    axes.set_ylabel("real part" if samples.dtype.kind == "c" else "value")
    axes.margins(x=0)
    axes.legend(loc="upper right", ncols=2, frameon=True, edgecolor="none")


def _draw_spectrum(axes: Axes, stream: Stream, window: WholeWindow, found: np.ndarray) -> None:
    samples, fit = window.fit.samples, window.fit.model
    low, high = window.analysis.band or _range_of(found, stream, len(samples))
    scale, unit = frequency_axis(max(abs(low), abs(high)))
    size = 4 * len(samples)
    bins = np.arange(math.floor(low / window.rate * size), math.ceil(high / window.rate * size) + 1)
    frequencies = bins * window.rate / size * scale
    offset = 0 if samples.dtype.kind == "c" else samples.mean()
    peak = float(abs(samples - offset).max()) or 1.0
    # No taper at the start, where a ring-down has its energy.
    taper = np.hanning(2 * len(samples))[len(samples) :]
    data, model, rest = (
        20 * np.log10(abs(np.fft.fft(values / peak * taper, size)[bins % size]) + 1e-15)
        for values in (samples - offset, fit - offset, samples - fit)
    )
    top = data.max()
    axes.plot(frequencies, rest - top, color=_RESIDUAL, linewidth=0.7, label="residual")
    axes.plot(frequencies, data - top, color=_DATA, linewidth=1.6, alpha=0.6, label="samples")
    axes.plot(frequencies, model - top, color=_SIGNAL, linewidth=0.9, label="fit")
    leading = (
        np.sort(found[dominant(found, window.duration)], order="snr_db")[::-1]["frequency"] * scale
    )
    heights = np.interp(leading, frequencies, data) - top + 4
    axes.plot(
        leading, heights, "v", color=INK, ms=4.5 if len(leading) < 40 else 2, label="dominant mode"
    )
    labelled: list[float] = []
    for frequency, height in zip(leading, heights, strict=True):
        if all(abs(frequency - other) > (high - low) * scale / 12 for other in labelled):
            labelled.append(frequency)
            text, where = f"{frequency:.5g}", (frequency, height)
            axes.annotate(text, where, (0, 5), textcoords="offset points", ha="center", size=8.5)
    floor = max(np.percentile(rest, 10) - top - 10, -140)
    axes.set(xlim=(low * scale, high * scale), ylim=(min(floor, -20), max(14, -floor / 6)))
    axes.set(title="Spectrum", xlabel=f"frequency ({unit})", ylabel="level (dB)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)


def _range_of(found: np.ndarray, stream: Stream, count: int) -> tuple[float, float]:
    """Return the frequency range to plot, in Hz, which extends somewhat beyond the highest mode."""
    reach = 1.6 * abs(found["frequency"]).max() if len(found) else np.inf
    reach = min(max(reach, 20 * stream.rate / count), stream.rate / 2)
    return -reach if stream.is_complex else 0.0, reach
