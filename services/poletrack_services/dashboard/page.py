"""What one browser tab shows: frequency, damping and latency of the stream that it has chosen."""

from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool
from bokeh.models.widgets import Div, Select
from bokeh.palettes import Category10_10
from bokeh.plotting import figure

from poletrack_services.dashboard.history import POINT, History, View

_REFRESH_MS = 250
_TOOLTIPS = [
    ("track", "@track"),
    ("time", "@time{0.000000} s"),
    ("frequency", "@frequency{%.7g} Hz"),
    ("damping", "@damping{%.4g} 1/s"),
    ("amplitude", "@amplitude{%.4g}"),
    ("SNR", "@snr_db{0} dB"),
]


class Page:
    def __init__(self, document: Document, history: History) -> None:
        self._history, self._version = history, 0
        self._points = ColumnDataSource(_columns(np.empty(0, POINT)), name="points")
        self._gaps = ColumnDataSource({"start": [], "stop": []}, name="gaps")
        self._events = ColumnDataSource({"time": [], "kind": []}, name="events")
        self._choice = Select(title="stream", width=320)
        self._choice.on_change("value", lambda attr, old, new: self._draw(newer_than=0))
        self._status = Div(
            text="waiting for a stream",
            render_as_text=True,
            disable_math=True,
            align="end",
            styles={"font-size": "14px", "color": "#343a40", "padding": "0 0 6px 12px"},
        )
        time = DataRange1d(range_padding=0.02)
        panels = [
            self._panel(time, "frequency", "frequency (Hz)"),
            self._panel(time, "damping", "damping (1/s)"),
            self._panel(time, "latency", "latency (ms)"),
        ]
        panels[2].update(sizing_mode="stretch_width", height=160)
        panels[2].y_range.start = 0
        self._time_axis = panels[2].xaxis
        self._time_axis.axis_label = "time (s)"
        document.title = "poletrack"
        top = row(self._choice, self._status, margin=(8, 0, 4, 80))
        document.add_root(column(top, *panels, sizing_mode="stretch_both"))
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
        marks = panel.vspan("time", source=self._events, line_color="#343a40", line_dash="dashed")
        colour = "#868e96" if field == "latency" else "colour"
        dots = panel.scatter("time", field, source=self._points, size=4, color=colour, alpha=0.85)
        formats: Any = {f"@{name}": "printf" for name in ("frequency", "damping", "amplitude")}
        panel.add_tools(
            HoverTool(renderers=[dots], tooltips=_TOOLTIPS, formatters=formats, visible=False),
            HoverTool(renderers=[marks], tooltips=[("event", "@kind")], visible=False),
        )
        return panel

    def _refresh(self) -> None:
        if (names := self._history.names()) != self._choice.options:
            self._choice.update(options=names)
        if names and self._choice.value not in names:
            self._choice.value = names[0]
        self._draw(newer_than=self._version)

    def _draw(self, newer_than: int) -> None:
        if (view := self._history.view(self._choice.value, newer_than)) is None:
            return
        self._version = view.version
        self._points.data = _columns(view.points)
        self._gaps.data = {"start": [a for a, _ in view.gaps], "stop": [b for _, b in view.gaps]}
        self._events.data = {
            "time": [t for t, _ in view.events],
            "kind": [k for _, k in view.events],
        }
        self._time_axis.axis_label = f"time (s from {view.origin})" if view.origin else "time (s)"
        self._status.text = _status(view)


def _columns(points: np.ndarray) -> dict[str, Any]:
    columns: dict[str, Any] = {name: points[name].astype(float) for name in POINT.names or ()}
    columns["latency"] = 1e3 * points["latency"]
    columns["colour"] = [Category10_10[track % 10] for track in points["track"].tolist()]
    return columns


def _status(view: View) -> str:
    parts = [view.state]
    if len(points := view.points):
        latest = points[points["time"] == points["time"][-1]]
        strongest = latest[latest["snr_db"].argmax()]
        parts += [
            f"strongest {strongest['frequency']:.6g} Hz, damping {strongest['damping']:.3g} 1/s",
            f"median latency {1e3 * np.median(points['latency']):,.1f} ms",
        ]
    else:
        parts.append("no modes yet")
    parts.append("1 gap" if view.gap_count == 1 else f"{view.gap_count} gaps")
    return " · ".join(parts)
