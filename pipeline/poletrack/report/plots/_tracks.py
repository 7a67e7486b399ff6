"""Plots of tracks over a spectrogram, with panels for their damping and amplitude below.

A *line* is a group of tracks at one frequency that is drawn in one colour. The other, minor tracks
are *strays*.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from poletrack.core.tables import Event
from poletrack.estimate.bursts import Portrait
from poletrack.events import Diagnosis, PipeEvidence, Rupture
from poletrack.report import MOST_MARKS, Sketch, overlap
from poletrack.report.plots._coincidence import draw_coincidence
from poletrack.report.plots._lines import DrawnLine, Smoothed, lines_and_strays, smoothed_damping
from poletrack.report.plots._pipes import draw_diagnosis, draw_rupture
from poletrack.report.plots._shapes import draw_shapes
from poletrack.report.plots._style import COLOURS, INK, MUTED, TimeAxis, frequency_axis, literal

_SHADES = LinearSegmentedColormap.from_list("shades", ["#ffffff", "#e6e6e6", "#b8b8b8", "#7d7d7d"])
"""The spectrogram's colour map. It is light grey so that the coloured tracks stand out."""
_STRAY = "#3b18c9"
_DYNAMIC_RANGE = 80.0  # dB
_LEAST_BINS = 12
_MAIN_WEIGHT = 0.15
"""The minimum prominence, as a fraction of the most prominent line's, at which a plotted line helps
to set the range of the damping axis.
"""


def draw_tracks(
    figure: Figure,
    sketches: Sequence[Sketch],
    portraits: Sequence[tuple[np.void, Portrait | PipeEvidence]] = (),
) -> None:
    """Draw the panels of each stream in `sketches`, and resize the figure to fit them.

    Below them comes a detailed plot of each coincidence or leak in `portraits`.
    """
    across = 2 if len(sketches) == 4 else min(len(sketches), 3)
    down = -(-len(sketches) // across)
    heights = [2.4, 1.3, 1] + [1.2] * any(sketch.plan.stream.width > 1 for sketch in sketches)
    abreast = min(len(portraits), across) or 1
    has_coincidences = any(isinstance(portrait, Portrait) for _, portrait in portraits)
    ratios = heights * down + [3.6 if has_coincidences else 2.0] * -(-len(portraits) // abreast)
    figure.set_size_inches(10 if across == 1 else 6.2 * across, 1.58 * sum(ratios))
    grid = figure.add_gridspec(len(ratios), across, height_ratios=ratios)
    for number, sketch in enumerate(sketches):
        row, column = len(heights) * (number // across), number % across
        top = figure.add_subplot(grid[row, column])
        below = [figure.add_subplot(grid[row + k, column], sharex=top) for k in (1, 2)]
        panels = _Panels(sketch, top, *below)
        panels.draw(legend_columns=6 if across == 1 else 4)
        if sketch.plan.stream.width > 1:
            draw_shapes(
                figure.add_subplot(grid[row + 3, column]), sketch.plan.stream, panels.shapes()
            )
    figure.align_ylabels()
    for number, (event, portrait) in enumerate(sorted(portraits, key=lambda pair: pair[0]["time"])):
        row, column = divmod(number, abreast)
        place = grid[len(heights) * down + row, column if abreast > 1 else slice(None)]
        if isinstance(portrait, Rupture):
            draw_rupture(figure.add_subplot(place), portrait)
        elif isinstance(portrait, Diagnosis):
            draw_diagnosis(figure.add_subplot(place), Event._make(event.tolist()), portrait)
        else:
            draw_coincidence(place, event, portrait, sketches)


class _Panels:
    """The frequency, damping and amplitude panels of one stream."""

    def __init__(self, sketch: Sketch, top: Axes, damping: Axes, amplitude: Axes) -> None:
        self._sketch, self._plan = sketch, sketch.plan
        self._top, self._damping, self._amplitude = top, damping, amplitude
        self._levels, self._span = sketch.spectrogram.levels()
        self._clock = TimeAxis(*self._span, is_dated=sketch.plan.stream.is_dated)
        self._bin = sketch.plan.stream.rate / sketch.plan.window
        self._step = sketch.stride * sketch.plan.hop / sketch.plan.stream.rate
        self._lines, self._strays = lines_and_strays(
            sketch.rows, self._bin, len(COLOURS), is_brief=sketch.spectrogram.windows < 8
        )

    def draw(self, legend_columns: int) -> None:
        top, (low, high) = self._top, self._frequency_limits()
        scale, unit = frequency_axis(max(abs(low), abs(high)))
        top.set_title(literal(self._plan.stream.name), fontweight="bold")
        top.set_ylabel(f"frequency ({unit})")
        top.grid(False)
        self._damping.set_ylabel("damping (1/s)")
        self._amplitude.set_ylabel("amplitude")
        self._clock.label(self._amplitude)
        for axes in (top, self._damping):
            axes.tick_params(labelbottom=False)
            axes.xaxis.offsetText.set_visible(False)
        if self._sketch.spectrogram.windows:
            self._draw_spectrogram(low, high, scale)
            kinds = [marks for marks in self._sketch.marks.values() if len(marks) <= MOST_MARKS]
            marks = [(self._clock.place(time), text) for kind in kinds for time, text in kind]
            _draw_events((top, self._damping, self._amplitude), marks)
        self._draw_strays(scale)
        if not self._lines:
            message = "only stray rows" if self._strays else "no modes found"
            message = message if self._sketch.spectrogram.windows else "no whole window"
            place = self._damping.transAxes
            self._damping.text(0.5, 0.5, message, ha="center", color=MUTED, transform=place)
            return
        for rank, line in enumerate(self._lines):
            self._draw_line(line, rank, scale, unit)
        if any(len(track) > 1 for track in self._strays):
            top.plot([], [], color=_STRAY, linewidth=1.1, label="other tracks")
        self._draw_dampings()
        _scale_amplitude(self._amplitude, self._lines)
        top.legend(
            loc="upper left",
            bbox_to_anchor=(0, 0),
            ncols=legend_columns,
            handlelength=1.2,
            columnspacing=1.3,
            handletextpad=0.5,
            borderaxespad=0.5,
            borderpad=0,
        )

    def shapes(self) -> list[np.ndarray]:
        """Return a mode shape for each highlighted group of tracks, from its strongest row."""
        known = self._sketch.shapes
        rows = ([known[track["track"][0]] for track in line.tracks] for line in self._lines)
        return [max(each, key=lambda row: row[0])[1] for each in rows]

    def _frequency_limits(self) -> tuple[float, float]:
        """Return the frequency range to plot, in Hz, which holds the main tracks with a margin.

        If that range would cover most of the analysed band, the whole band is returned.
        """
        floor, ceiling = self._sketch.spectrogram.band
        if not self._lines:
            return floor, ceiling
        ranges = [np.percentile(line.rows["frequency"], [1, 99]) for line in self._lines]
        low, high = np.min(ranges), np.max(ranges)
        margin = max((high - low) / 4, _LEAST_BINS / 2 * self._bin)
        if self._plan.analysis.ambient:  # An ambient mode is many bins wide.
            margin = max(margin, np.median(self._lines[0].rows["damping"]))
        low, high = max(low - margin, floor), min(high + margin, ceiling)
        if high - low > 0.7 * (ceiling - floor):
            return floor, ceiling
        return floor if low - floor < (high - low) / 3 else low, high

    def _draw_spectrogram(self, low: float, high: float, scale: float) -> None:
        floor, ceiling = self._sketch.spectrogram.band
        edges = np.linspace(floor, ceiling, len(self._levels) + 1)
        shown = self._levels[(edges[1:] >= low) & (edges[:-1] <= high)]
        quiet, loud = np.nanpercentile(shown, [30, 99.95])
        times = tuple(map(self._clock.place, self._span))
        self._top.imshow(
            self._levels,
            _SHADES.with_extremes(bad="#fff3d6"),
            vmin=max(quiet, loud - _DYNAMIC_RANGE),
            vmax=max(loud, quiet + 20),
            origin="lower",
            extent=(times[0], times[1], floor * scale, ceiling * scale),
            aspect="auto",
        )
        self._top.set(xlim=times, ylim=(low * scale, high * scale))

    def _draw_strays(self, scale: float) -> None:
        """Draw the tracks that are not highlighted in one colour, the shorter ones more faintly."""
        style: dict[str, Any] = {"color": _STRAY, "rasterized": True}
        paths = [self._path([track], "frequency", scale) for track in self._strays]
        longer = [path for path in paths if len(path) > 1]
        alphas = [min(0.15 + 0.1 * len(path), 0.95) for path in longer] or None
        self._top.add_collection(
            LineCollection(longer, linewidth=1.1, alpha=alphas, **style), autolim=False
        )
        lone = np.concatenate([path for path in paths if len(path) == 1] or [np.empty((0, 2))])
        self._top.plot(*lone.T, ".", ms=2.5, mew=0, alpha=0.35, scaley=False, **style)

    def _draw_line(self, line: DrawnLine, rank: int, scale: float, unit: str) -> None:
        style: dict[str, Any] = {"color": COLOURS[rank], "zorder": 20 - rank, "markeredgewidth": 0}
        style["marker"] = (
            "o" if len(line.rows) < 60 and self._sketch.spectrogram.windows > 1 else ""
        )
        style["markersize"] = 3.5
        path = self._path(line.tracks, "frequency", scale)
        self._top.plot(*path.T, linewidth=2.0, label=_label(line, scale, unit), **style)
        for track in line.tracks:  # A dotted line bridges the windows in which a track faded.
            if len(self._path([track], "frequency")) > len(track):
                places = self._clock.place(track["time"]), track["frequency"] * scale
                self._top.plot(*places, ":", linewidth=1.0, color=COLOURS[rank])
        is_dense = rank > 0 and len(line.rows) > 400
        path = self._path(line.tracks, "amplitude")
        self._amplitude.plot(
            *path.T, lw=0.7 if is_dense else 1.2, alpha=1 - 0.4 * is_dense, **style
        )

    def _draw_dampings(self) -> None:
        """Plot the smoothed damping of each highlighted group of tracks against time.

        A band shows two standard deviations on each side. The individual rows of the most prominent
        groups are added as faint dots.
        """
        axes = self._damping
        pause = max(4 * self._step, (self._span[1] - self._span[0]) / 12)
        curves = [smoothed_damping(line.rows, overlap(self._plan), pause) for line in self._lines]
        main = [line.weight >= _MAIN_WEIGHT * self._lines[0].weight for line in self._lines]
        shown = zip(curves, main, strict=True)
        low, high = _damping_limits([c for c, is_main in shown if is_main or _is_measured(c)])
        axes.axhline(0, color="#adb5bd", linewidth=0.8)
        for rank, (line, (times, values, stds)) in enumerate(zip(self._lines, curves, strict=True)):
            style: dict[str, Any] = {"color": COLOURS[rank], "zorder": 20 - rank}
            if self._sketch.spectrogram.windows == 1:
                times, values, stds = np.array(self._span), values[[0, 0]], stds[[0, 0]]
            if main[rank] and len(line.rows) > len(times):
                dots = self._clock.place(line.rows["time"]), line.rows["damping"]
                alpha = min(max(60 / len(line.rows), 0.08), 0.35)
                axes.plot(
                    *dots, ".", ms=3, mew=0, alpha=alpha, color=COLOURS[rank], rasterized=True
                )
            # Leave out values whose error band is too wide for the panel and would hide the rest.
            values = np.where(4 * stds < (high - low) * (2 if main[rank] else 0.5), values, np.nan)
            places = self._clock.place(times)
            axes.fill_between(
                places, values - 2 * stds, values + 2 * stds, alpha=0.18, lw=0, **style
            )
            axes.plot(places, values, "o-", ms=2.5, lw=1.5 if main[rank] else 0.8, **style)
        axes.set_ylim(low, high)

    def _path(self, tracks: list[np.ndarray], column: str, scale: float = 1.0) -> np.ndarray:
        """Return the points (time, value) with which to plot one column of some tracks.

        NaN is inserted to break the curve between tracks, and where several windows have no row.
        """
        rows = np.concatenate(tracks)
        times, values = rows["time"], rows[column] * scale
        if self._sketch.spectrogram.windows == 1:  # A lone window's row is drawn across it.
            return np.column_stack([self._clock.place(np.array(self._span)), values[[0, 0]]])
        lifts = np.flatnonzero((np.diff(times) > 3.5 * self._step) | (np.diff(rows["track"]) != 0))
        return np.insert(np.column_stack([self._clock.place(times), values]), lifts + 1, np.nan, 0)


def _label(line: DrawnLine, scale: float, unit: str) -> str:
    frequencies = line.rows["frequency"] * scale
    middle, tenth = np.median(frequencies), len(frequencies) // 10 + 1
    first, last = np.median(frequencies[:tenth]), np.median(frequencies[-tenth:])
    low, high = np.percentile(frequencies, [25, 75])
    if len(line.tracks) == 1 and min(abs(last - first), 4 * (high - low)) > 0.15 * abs(middle):
        return f"{float(f'{first:.3g}'):g} → {float(f'{last:.3g}'):g} {unit}"
    return f"{middle:.5g} {unit}"


def _is_measured(curve: Smoothed) -> bool:
    """Say whether a curve has several points, and its typical damping is known to a fifth."""
    _, values, stds = curve
    has_several = np.isfinite(values).sum() > 2
    return bool(has_several and 5 * np.nanmedian(stds) < abs(np.nanmedian(values)))


def _damping_limits(curves: list[Smoothed]) -> tuple[float, float]:
    """Return the limits of the damping axis, which include 0 and most of the curves' error bands.

    Imprecise points are ignored.
    """
    low = high = 0.0
    for _, values, stds in curves:
        is_precise = stds <= 2 * np.nanmedian(stds)
        share = 5 * (is_precise.sum() > 12)
        low = min(low, np.percentile((values - 2 * stds)[is_precise], share))
        high = max(high, np.percentile((values + 2 * stds)[is_precise], 100 - share))
    margin = 0.2 * (high - low) or 1
    return low - margin, high + margin


def _scale_amplitude(axes: Axes, lines: list[DrawnLine]) -> None:
    ranges = [np.percentile(line.rows["amplitude"], [3, 99]) for line in lines]
    high = float(np.max(ranges)) or 1.0
    low = max(float(np.min(ranges)), high * 1e-6)
    if high > 20 * low:
        axes.set(yscale="log", ylim=(low / 3, high * 3))
        axes.minorticks_off()
    else:
        axes.set_ylim(0, 1.25 * high)


def _draw_events(panels: Sequence[Axes], marks: list[tuple[float, str]]) -> None:
    """Draw a labelled vertical line for each event. Events that are very close share a label."""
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
