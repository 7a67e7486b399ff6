"""The page in one browser tab: a table of all streams, and plots of the chosen stream."""

from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import (
    BasicTicker,
    BasicTickFormatter,
    ColumnDataSource,
    DataRange1d,
    DatetimeTicker,
    DatetimeTickFormatter,
    HoverTool,
    Range1d,
)
from bokeh.models.annotations import LabelSet
from bokeh.models.widgets import Div, Select
from bokeh.palettes import Category10_10
from bokeh.plotting import figure

from poletrack.core import clock_text
from poletrack_services.dashboard import damping
from poletrack_services.dashboard.history import POINT, RecentMessages, View
from poletrack_services.dashboard.overview import ALARMED, Overview

_MOST_LABELS = 12
"""The maximum number of events with the same label for which that label is drawn."""
_RECENT_WINDOWS, _LASTING_ROWS = 12, 5
"""The number of latest windows that the headline looks at, and the minimum number of rows that a
track needs in them. The minimum keeps brief tracks of noise out of the headline."""
_REFRESH_MS = 250
_TOOLTIPS = [
    ("track", "@track"),
    ("time", "@seconds{0.000000} s"),
    ("frequency", "@frequency{%.7g} Hz"),
    ("damping", "@damping{%.4g} 1/s"),
    ("amplitude", "@amplitude{%.4g}"),
    ("SNR", "@snr_db{0} dB"),
]


class Page:
    def __init__(self, document: Document, history: RecentMessages) -> None:
        self._history, self._version = history, 0
        self._points = ColumnDataSource(_columns(np.empty(0, POINT), []), name="points")
        self._gaps = ColumnDataSource({"start": [], "stop": []}, name="gaps")
        self._events = ColumnDataSource(_marks([], []), name="events")
        self._courses = ColumnDataSource(
            {"times": [], "dampings": [], "colour": []}, name="courses"
        )
        self._baselines = ColumnDataSource({"damping": [], "colour": []}, name="baselines")
        self._damping_range, self._limits = Range1d(start=0, end=1), (0.0, 1.0)
        self._overview = Overview(lambda name: self._choice.update(value=name))
        self._known: tuple[bool, Any] = False, []
        self._choice = Select(title="stream", width=220)
        self._choice.on_change("value", lambda attr, old, new: self._choose(new))
        self._status = Div(
            text="waiting for a stream",
            render_as_text=True,
            disable_math=True,
            align="end",
            sizing_mode="stretch_width",
            styles={"font-size": "14px", "color": "#343a40", "padding": "0 0 6px 12px"},
        )
        self._banner = Div(
            visible=False,
            sizing_mode="stretch_width",
            styles={"font-size": "16px", "color": "white", "background": ALARMED, "padding": "8px"},
        )
        time = DataRange1d(range_padding=0.02)
        panels = [
            self._panel(time, "frequency", "frequency (Hz)"),
            self._panel(time, "damping", "damping (1/s)"),
            self._panel(time, "latency", "latency (ms)"),
        ]
        self._decorate(*panels[:2])
        panels[2].update(sizing_mode="stretch_width", height=160)
        panels[2].y_range.start = 0
        self._time_axes = [panel.xaxis[0] for panel in panels]
        document.title = "poletrack"
        top = row(self._choice, self._status, margin=(8, 0, 4, 80), sizing_mode="stretch_width")
        stream = column(self._banner, top, *panels, sizing_mode="stretch_both")
        document.add_root(row(self._overview.table, stream, sizing_mode="stretch_both"))
        document.add_periodic_callback(self._refresh, _REFRESH_MS)
        self._refresh()

    def _panel(self, time: DataRange1d, field: str, label: str) -> Any:
        panel = figure(
            x_range=time,
            y_axis_label=label,
            tools="xpan,xwheel_zoom,box_zoom,reset,save",
            sizing_mode="stretch_both",
            min_border_left=85,
            outline_line_color=None,
        )
        panel.toolbar.update(logo=None, autohide=True)
        panel.grid.grid_line_color = "#edf0f2"
        panel.axis.axis_label_text_font_style = "normal"
        panel.axis.axis_line_color = panel.axis.major_tick_line_color = "#adb5bd"
        panel.axis.minor_tick_line_color = None
        panel.vstrip("start", "stop", source=self._gaps, color="#ffe8a8", alpha=0.7)
        marks = panel.vspan("time", source=self._events, line_color="colour", line_width="width")
        colour = "#868e96" if field == "latency" else "colour"
        dots = panel.scatter("time", field, source=self._points, size=4, color=colour)
        dots.glyph.update(line_alpha=0, fill_alpha=0.25 if field == "damping" else 0.85)
        formats: Any = {f"@{name}": "printf" for name in ("frequency", "damping", "amplitude")}
        panel.add_tools(
            HoverTool(renderers=[dots], tooltips=_TOOLTIPS, formatters=formats, visible=False),
            HoverTool(renderers=[marks], tooltips=[("event", "@kind")], visible=False),
        )
        return panel

    def _decorate(self, top: Any, middle: Any) -> None:
        labels = LabelSet(x="time", y=6, y_units="screen", text="label", source=self._events)
        labels.update(angle=np.pi / 2, x_offset=-3, text_font_size="12px", text_color="colour")
        labels.update(background_fill_color="white", background_fill_alpha=0.8)
        top.add_layout(labels)
        middle.y_range = self._damping_range
        middle.hspan(
            "damping", source=self._baselines, line_color="colour", line_dash="dotted", line_width=2
        )
        middle.multi_line("times", "dampings", source=self._courses, color="colour", line_width=2)

    def _choose(self, name: str) -> None:
        self._history.want(name)
        self._draw(newer_than=0)

    def _refresh(self) -> None:
        lost_since = self._history.lost_since
        self._overview.show(list(self._history.status.values()), is_lost=bool(lost_since))
        if self._banner.visible != bool(lost_since):
            since, self._version = clock_text(round(lost_since or 0), True), 0
            text = f"Lost the service: no answer since {since}. What is shown is out of date."
            self._banner.update(text=text if lost_since else "", visible=bool(lost_since))
        if (
            names := sorted({*self._history.names(), *self._overview.names})
        ) != self._choice.options:
            self._choice.update(options=names)
        if names and self._choice.value not in names:
            self._choice.value = (self._overview.names or names)[0]
        self._draw(newer_than=self._version)

    def _draw(self, newer_than: int) -> None:
        status = self._history.status.get(self._choice.value, {})
        known = status.get("dated", False), status.get("former_modes") or status.get("modes", [])
        view = self._history.view(self._choice.value, newer_than if known == self._known else 0)
        if view is None:
            return
        if known[0] != self._known[0]:
            self._set_clock(known[0])
        self._version, self._known, (is_dated, modes) = view.version, known, known

        def place(seconds: Any) -> Any:
            return 1e3 * (np.asarray(seconds) + view.origin) if is_dated else np.asarray(seconds)

        self._points.data = _columns(view.points, modes) | {"time": place(view.points["time"])}
        starts, stops = place(np.reshape(view.gaps, (-1, 2))).T
        self._gaps.data = {"start": starts, "stop": stops}
        times, kinds = [time for time, _ in view.events], [kind for _, kind in view.events]
        self._events.data = _marks(place(times), kinds)
        self._draw_damping(view.points, modes, place)
        origin = "UTC" if is_dated else f"s from {view.origin}" if view.origin else "s"
        self._time_axes[-1].axis_label = f"time ({origin})"
        self._status.text = _status(view, "unknown" if self._banner.visible else view.state)

    def _draw_damping(self, points: np.ndarray, modes: list[list[float]], place: Any) -> None:
        lines = damping.courses(points, modes)
        colours = list(Category10_10[: len(lines)])
        times, dampings = [place(line.times) for line in lines], [line.dampings for line in lines]
        self._courses.data = {"times": times, "dampings": dampings, "colour": colours}
        self._baselines.data = {"damping": [line.baseline for line in lines], "colour": colours}
        low, high = damping.limits(points, lines)
        # Change the range only if it is far off, since each change resets the user's zoom.
        if abs(np.subtract((low, high), self._limits)).max() > (high - low) / 8:
            self._limits = low, high
            self._damping_range.update(start=low, end=high, reset_start=low, reset_end=high)

    def _set_clock(self, is_dated: bool) -> None:
        for axis in self._time_axes:
            if is_dated:
                formatter = DatetimeTickFormatter(minutes="%H:%M", days="%F", context="%F")
                formatter.update(context_which="start", hours="%H:%M", minsec="%T", seconds="%T")
                axis.update(ticker=DatetimeTicker(), formatter=formatter)
            else:
                axis.update(ticker=BasicTicker(), formatter=BasicTickFormatter())


def _columns(points: np.ndarray, modes: list[list[float]]) -> dict[str, Any]:
    """Return the rows as columns for plotting, with a colour for each row.

    If the stream has baseline `modes`, a row has its mode's colour, or grey if it belongs to no
    mode. Otherwise a row has its track's colour.
    """
    columns: dict[str, Any] = {name: points[name].astype(float) for name in POINT.names or ()}
    columns["latency"], columns["seconds"] = 1e3 * points["latency"], columns["time"]
    numbers = damping.owners(points, modes) if modes else points["track"]
    columns["colour"] = [Category10_10[k % 10] if k >= 0 else "#adb5bd" for k in numbers.tolist()]
    return columns


def _marks(times: Any, kinds: list[str]) -> dict[str, Any]:
    """Return the plot data for the vertical markers that show events.

    Alarms are thick and red. ``burst`` and ``resumed`` events are thin and grey. A marker is
    labelled with its kind only if there are few events of that kind.
    """
    is_minor = [kind.startswith(("burst", "resumed")) for kind in kinds]
    return {
        "time": times,
        "kind": kinds,
        "label": [kind if kinds.count(kind) <= _MOST_LABELS else "" for kind in kinds],
        "colour": ["#adb5bd" if minor else ALARMED for minor in is_minor],
        "width": [1 if minor else 2.5 for minor in is_minor],
    }


def _headline(points: np.ndarray) -> str:
    """Describe the strongest track among those that have several rows in the latest windows."""
    recent = points[points["time"] >= np.unique(points["time"])[-_RECENT_WINDOWS:][0]]
    tracks = (recent[recent["track"] == track] for track in np.unique(recent["track"]))
    lasting = [rows[-_LASTING_ROWS:] for rows in tracks if len(rows) >= _LASTING_ROWS]
    if not lasting:
        return "no lasting track"
    rows = max(lasting, key=lambda rows: np.median(rows["snr_db"]))
    frequency, damping = np.median(rows["frequency"]), np.median(rows["damping"])
    return f"strongest {frequency:.6g} Hz, damping {damping:.3g} 1/s"


def _status(view: View, state: str) -> str:
    parts = [state]
    if len(points := view.points):
        latency = 1e3 * np.median(points["latency"])
        parts += [_headline(points), f"median latency {latency:,.1f} ms"]
    else:
        parts.append("no modes yet")
    parts.append("1 gap" if view.gap_count == 1 else f"{view.gap_count} gaps")
    return " · ".join(parts)
