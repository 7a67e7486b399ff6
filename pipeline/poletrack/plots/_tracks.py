"""Tracks over a spectrogram, with their damping and amplitude below."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from poletrack.plots._sketch import MOST_MARKS, Sketch
from poletrack.plots._style import COLOURS, INK, MUTED, frequency_axis, literal, time_axis

_SHADES = LinearSegmentedColormap.from_list("shades", ["#ffffff", "#dde3ea", "#9aa8b8", "#46566b"])
_MINOR = "#495057"
_DYNAMIC_RANGE = 80.0  # dB


def draw_tracks(figure: Figure, sketches: Sequence[Sketch]) -> None:
    """Size the figure for the streams, and give each its three panels."""
    across = 2 if len(sketches) == 4 else min(len(sketches), 3)
    down = -(-len(sketches) // across)
    figure.set_size_inches(10 if across == 1 else 6.2 * across, 7 * down)
    grid = figure.add_gridspec(3 * down, across, height_ratios=[2.8, 1, 1] * down)
    for number, sketch in enumerate(sketches):
        row, column = divmod(number, across)
        top = figure.add_subplot(grid[3 * row, column])
        below = [figure.add_subplot(grid[3 * row + k, column], sharex=top) for k in (1, 2)]
        _draw_stream(sketch, top, *below)
    figure.align_ylabels()


def _draw_stream(sketch: Sketch, top: Axes, damping: Axes, amplitude: Axes) -> None:
    plan, rows = sketch.plan, sketch.rows
    levels, (first, last) = sketch.spectrogram()
    origin, pace, time_label = time_axis(first, last) if sketch.windows else (0, 1, "time (s)")
    tracks = _by_weight(rows)
    leading = _leading(tracks)
    low, high = _frequency_limits(sketch, leading)
    scale, unit = frequency_axis(max(abs(low), abs(high)))

    top.set_title(literal(plan.stream.name), fontweight="bold")
    top.set_ylabel(f"frequency ({unit})")
    damping.set_ylabel("damping (1/s)")
    amplitude.set(xlabel=time_label, ylabel="amplitude")
    top.grid(False)
    for axes in (top, damping):
        axes.tick_params(labelbottom=False)
    if sketch.windows:
        times = ((first - origin) * pace, (last - origin) * pace)
        _draw_spectrogram(top, levels, (*times, sketch.band[0] * scale, sketch.band[1] * scale))
        top.set(xlim=times, ylim=(low * scale, high * scale))
        marks = [mark for kind in sketch.marks.values() if len(kind) <= MOST_MARKS for mark in kind]
        _draw_events((top, damping, amplitude), [((t - origin) * pace, text) for t, text in marks])
    if not tracks:
        message = "no modes found" if sketch.windows else "no whole window"
        damping.text(0.5, 0.5, message, ha="center", color=MUTED, transform=damping.transAxes)
        return

    damping.axhline(0, color="#adb5bd", linewidth=0.8)
    step = sketch.stride * plan.hop / plan.stream.rate
    if sketch.windows == 1:
        tracks, step = [_across(track, first, last) for track in tracks], last - first
    panels = ((top, "frequency", scale), (damping, "damping", 1), (amplitude, "amplitude", 1))
    for axes, column, factor in panels:
        lines = [
            _broken((track["time"] - origin) * pace, track[column] * factor, step * pace)
            for track in tracks
        ]
        # Beside long tracks, the damping and amplitude of stray rows would only be clutter.
        if axes is top or sum(map(len, leading)) < len(rows) / 2:
            _draw_minor(axes, lines[len(leading) :], faint=axes is not top)
        for rank, (track, line) in enumerate(zip(leading, lines, strict=False)):
            label = _label(track["frequency"] * scale, unit)
            dotted = sketch.windows > 1 and len(line) < 60
            _draw_leading(axes, line, rank, label, outlined=axes is top, dotted=dotted)
    _scale_damping(damping, np.concatenate(leading)["damping"])
    _scale_amplitude(amplitude, np.concatenate(leading)["amplitude"])
    columns = 6 if top.get_gridspec().ncols == 1 else 4  # type: ignore[union-attr]
    top.legend(
        loc="upper left",
        bbox_to_anchor=(0, 0),
        ncols=columns,
        handlelength=1.2,
        columnspacing=1.3,
        handletextpad=0.5,
        borderaxespad=0.5,
        borderpad=0,
    )


def _across(row: np.ndarray, first: float, last: float) -> np.ndarray:
    """Stretch the row of a lone window over that window, so that it is a line and not a dot."""
    ends = row.repeat(2)
    ends["time"] = first, last
    return ends


def _broken(times: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """The points of a line, with NaN to lift the pen where several windows have no row."""
    holes = np.flatnonzero(np.diff(times) > 3.5 * step) + 1
    return np.insert(np.column_stack([times, values]), holes, np.nan, axis=0)


def _label(frequencies: np.ndarray, unit: str) -> str:
    middle = np.median(frequencies)
    if abs(frequencies[-1] - frequencies[0]) > 0.15 * abs(middle):
        first, last = (float(f"{frequency:.3g}") for frequency in frequencies[[0, -1]])
        return f"{first:g} → {last:g} {unit}"
    return f"{middle:.5g} {unit}"


def _by_weight(rows: np.ndarray) -> list[np.ndarray]:
    """The rows of each track, with long and strong tracks first."""
    rows = rows[np.argsort(rows["track"], kind="stable")]
    tracks = np.split(rows, np.flatnonzero(np.diff(rows["track"])) + 1) if len(rows) else []
    return sorted(tracks, key=_weight, reverse=True)


def _weight(track: np.ndarray) -> float:
    return float((np.maximum(track["snr_db"] - 12, 1) ** 2).sum())


def _leading(tracks: list[np.ndarray]) -> list[np.ndarray]:
    """The tracks that earn a colour: not the stray rows beside a long, strong line."""
    best = tracks[: len(COLOURS)]
    return [track for track in best if _weight(track) > 0.01 * _weight(best[0])]


def _frequency_limits(sketch: Sketch, leading: list[np.ndarray]) -> tuple[float, float]:
    """The band, or its lower part if the tracks would be squeezed against the axis."""
    low, high = sketch.band
    if leading and sketch.plan.analysis.band is None:
        reach = 1.5 * max(abs(track["frequency"]).max() for track in leading)
        reach = max(reach, 12 * sketch.plan.stream.rate / sketch.plan.window)
        if reach < high / 2:
            return max(low, -reach), reach
    return low, high


def _draw_spectrogram(
    axes: Axes, levels: np.ndarray, extent: tuple[float, float, float, float]
) -> None:
    floor, peak = np.nanpercentile(levels, [40, 99.95])
    axes.imshow(
        levels,
        _SHADES.with_extremes(bad="#fff3d6"),
        vmin=max(floor, peak - _DYNAMIC_RANGE),
        vmax=max(peak, floor + 20),
        origin="lower",
        extent=extent,
        aspect="auto",
    )


def _draw_events(panels: Sequence[Axes], marks: list[tuple[float, str]]) -> None:
    """Draw a line for each event. Those too close for a label each share one."""
    top = panels[0]
    groups: list[tuple[float, list[str]]] = []
    for time, label in sorted(marks):
        for axes in panels:
            axes.axvline(time, color=INK, linewidth=0.7, linestyle=(0, (4, 3)), alpha=0.7, zorder=3)
        if not groups or time - groups[-1][0] > np.ptp(top.get_xlim()) / 35:
            groups.append((time, []))
        groups[-1][1].append(label)
    for time, labels in groups:
        top.annotate(
            ", ".join(dict.fromkeys(labels)),
            (time, 1),
            (-4, -4),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="right",
            va="top",
            rotation=90,
            size=8.5,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5},
            zorder=30,
        )


def _draw_minor(axes: Axes, lines: list[np.ndarray], *, faint: bool) -> None:
    style: dict[str, Any] = {"color": _MINOR, "alpha": 0.25 if faint else 0.7, "rasterized": True}
    if lines:
        joined = [line for line in lines if len(line) > 1]
        axes.add_collection(LineCollection(joined, linewidth=0.7, **style), autolim=False)
        lone = np.concatenate([line for line in lines if len(line) == 1] or [np.empty((0, 2))])
        axes.plot(*lone.T, ".", markersize=2.5, markeredgewidth=0, scaley=False, **style)


def _draw_leading(
    axes: Axes, line: np.ndarray, rank: int, label: str, *, outlined: bool, dotted: bool
) -> None:
    is_dense = rank > 0 and len(line) > 400 and not outlined
    halo = [patheffects.withStroke(linewidth=3, foreground="white", alpha=0.8)]
    axes.plot(
        *line.T,
        color=COLOURS[rank],
        linewidth=1.6 if outlined else 0.7 if is_dense else 1.2,
        alpha=0.6 if is_dense else 1,
        marker="o" if dotted else "",
        markersize=3.5,
        path_effects=halo if outlined else [],
        zorder=20 - rank,
        label=label,
    )


def _scale_damping(axes: Axes, values: np.ndarray) -> None:
    """Keep zero in view, and a few wild values out of it."""
    low, high = np.percentile(values, [2, 98] if len(values) > 50 else [0, 100])
    low, high = min(low, 0), max(high, 0)
    margin = 0.2 * (high - low) or 1
    axes.set_ylim(low - margin, high + margin)


def _scale_amplitude(axes: Axes, values: np.ndarray) -> None:
    high = float(values.max()) or 1.0
    low = max(float(np.percentile(values, 3)), high * 1e-6)
    if high > 20 * low:
        axes.set(yscale="log", ylim=(low / 3, high * 3))
        axes.minorticks_off()
    else:
        axes.set_ylim(0, 1.15 * high)
