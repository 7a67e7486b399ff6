"""One window: its poles and zeros by class, the two tests that sort them, and the fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from poletrack import pade
from poletrack.modes import classify_poles, find_modes, fitted
from poletrack.plots._style import COLOURS, INK, MUTED, frequency_axis, literal, time_axis
from poletrack.stream import Stream

_SIGNAL, _ZERO = COLOURS[:2]
_DATA, _RESIDUAL = "#74808c", "#a5c8e8"
_MOST_LABELS = 6


def draw_modes(
    figure: Figure, windows: Sequence[tuple[Stream, np.ndarray]], false_alarm: float
) -> None:
    """Size the figure for the windows, and give each its four panels."""
    figure.set_size_inches(12, 7.5 * len(windows))
    grid = figure.add_gridspec(2 * len(windows), 2, width_ratios=[1, 1.9])
    for number, (stream, samples) in enumerate(windows):
        plane, wave, tests, spectrum = (figure.add_subplot(grid[4 * number + k]) for k in range(4))
        poles = classify_poles(samples, stream.rate, false_alarm=false_alarm)
        found = find_modes(samples, stream.rate, false_alarm=false_alarm)
        fit = fitted(samples, stream.rate, false_alarm)
        _draw_plane(plane, poles, pade.approximant(samples).zeros)
        _draw_tests(tests, poles)
        _draw_fit(wave, stream, samples, fit, len(found))
        _draw_spectrum(spectrum, stream, samples, fit, found)


def _draw_poles(axes: Axes, x: np.ndarray, y: np.ndarray, is_signal: np.ndarray) -> None:
    size = 4 if len(x) < 400 else 2.5
    axes.plot(x[~is_signal], y[~is_signal], "x", color=MUTED, ms=size, mew=0.7, label="noise pole")
    axes.plot(
        x[is_signal], y[is_signal], "X", color=_SIGNAL, ms=8, mec="w", mew=0.6, label="signal pole"
    )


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


def _draw_fit(axes: Axes, stream: Stream, samples: np.ndarray, fit: np.ndarray, count: int) -> None:
    times = stream.start + np.arange(len(samples)) / stream.rate
    origin, pace, label = time_axis(times[0], times[-1])
    times = (times - origin) * pace
    width = 1.1 if len(samples) < 1500 else 0.5
    axes.plot(times, samples.real, color=_DATA, linewidth=1.8 * width, alpha=0.6, label="samples")
    axes.plot(times, fit.real, color=_SIGNAL, linewidth=0.8 * width, label="fit")
    scale = float(abs(samples).max()) or 1.0
    left = np.std((samples - fit) / scale) / (np.std(samples / scale) or 1.0)
    modes = "1 mode leaves" if count == 1 else f"{count} modes leave"
    axes.set_title(literal(stream.name), fontweight="bold")
    axes.set_title(f"{modes} {100 * left:.3g}% of the signal", loc="right", size=9.5, color=MUTED)
    axes.set(xlabel=label, ylabel="real part" if stream.is_complex else "value")
    axes.margins(x=0)
    axes.legend(loc="upper right", ncols=2, frameon=True, edgecolor="none")


def _draw_spectrum(
    axes: Axes, stream: Stream, samples: np.ndarray, fit: np.ndarray, found: np.ndarray
) -> None:
    size = 4 * len(samples)
    scale, unit = frequency_axis(stream.rate / 2)
    frequencies = np.fft.fftshift(np.fft.fftfreq(size, 1 / stream.rate)) * scale
    offset = 0 if stream.is_complex else samples.mean()
    peak = float(abs(samples - offset).max()) or 1.0
    # No taper at the start, where a ring-down has its energy.
    taper = np.hanning(2 * len(samples))[len(samples) :]
    data, model, rest = (
        20 * np.log10(abs(np.fft.fftshift(np.fft.fft(values / peak * taper, size))) + 1e-15)
        for values in (samples - offset, fit - offset, samples - fit)
    )
    top = data.max()
    axes.plot(frequencies, rest - top, color=_RESIDUAL, linewidth=0.7, label="residual")
    axes.plot(frequencies, data - top, color=_DATA, linewidth=1.6, alpha=0.6, label="samples")
    axes.plot(frequencies, model - top, color=_SIGNAL, linewidth=0.9, label="fit")

    reach = 1.6 * abs(found["frequency"]).max() * scale if len(found) else np.inf
    reach = min(max(reach, 20 * stream.rate * scale / len(samples)), stream.rate / 2 * scale)
    clear = found[found["snr_db"] >= min(found["snr_db"].max(initial=0), 20)]
    labelled: list[float] = []
    for frequency in clear["frequency"][np.argsort(-clear["snr_db"])] * scale:
        if len(labelled) < _MOST_LABELS and all(abs(frequency - f) > reach / 9 for f in labelled):
            labelled.append(frequency)
            where = (frequency, np.interp(frequency, frequencies, data) - top)
            axes.annotate(
                f"{frequency:.5g}",
                where,
                (0, 5),
                textcoords="offset points",
                ha="center",
                size=8.5,
                color=INK,
            )
    floor = max(np.percentile(rest[abs(frequencies) <= reach], 10) - top - 10, -140)
    axes.set(xlim=(-reach if stream.is_complex else 0, reach), ylim=(min(floor, -20), 10))
    axes.set(title="Spectrum", xlabel=f"frequency ({unit})", ylabel="level (dB)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
