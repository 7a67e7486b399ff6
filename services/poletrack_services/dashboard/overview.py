"""The page's table of all streams, which lists the streams with alarms first."""

from collections.abc import Callable
from typing import Any

from bokeh.models import ColumnDataSource
from bokeh.models.widgets import DataTable, StringFormatter, TableColumn

from poletrack.core import clock_text
from poletrack.core.tables import as_event, in_words

_URGENCY = {"leak": 0, "silent": 1, "shift": 2, "coincidence": 3}
ALARMED, _RUNNING, _OVER = "#c92a2a", "#212529", "#868e96"
_WIDTHS = {"stream": 130, "state": 70, "alarm": 280, "since": 125}


class Overview:
    """The table of all streams. A click on a line calls `on_choice` with that stream's name."""

    def __init__(self, on_choice: Callable[[str], None]) -> None:
        self._shown = _columns([])
        self._source = ColumnDataSource(self._shown, name="overview")
        self._source.selected.on_change("indices", lambda attr, old, new: self._choose(new))
        self._on_choice = on_choice
        text = StringFormatter(text_color={"field": "colour"})
        self.table = DataTable(
            source=self._source,
            columns=[
                TableColumn(field=k, title=k, width=w, formatter=text) for k, w in _WIDTHS.items()
            ],
            index_position=None,
            sortable=False,
            reorderable=False,
            width=sum(_WIDTHS.values()),
            sizing_mode="stretch_height",
        )

    def show(self, streams: list[dict[str, Any]], *, is_lost: bool) -> None:
        """Update the table from the status of each of the `streams`.

        `is_lost` means that the service is not answering. Each state is then shown as unknown, and
        the alarms are the last ones that the service reported.
        """
        streams = [one | {"state": "unknown"} for one in streams] if is_lost else streams
        if (columns := _columns(streams)) != self._shown:
            self._shown = columns
            self._source.selected.indices = []
            self._source.data = dict(columns)
            # Bokeh does not redraw a table whose new data has the same length. Changing the
            # table's tags forces a redraw.
            self.table.tags = [not any(self.table.tags)]

    @property
    def names(self) -> list[str]:
        return self._shown["stream"]

    def _choose(self, indices: list[int]) -> None:
        if indices and indices[0] < len(self.names):
            self._on_choice(self.names[indices[0]])


def worst_alarm(stream: dict[str, Any]) -> dict[str, Any] | None:
    return min(stream["alarms"], key=_urgency, default=None)


def _urgency(alarm: dict[str, Any] | None) -> int:
    return _URGENCY.get(alarm["kind"], len(_URGENCY)) if alarm else len(_URGENCY) + 1


def _columns(streams: list[dict[str, Any]]) -> dict[str, Any]:
    columns: dict[str, Any] = {"stream": [], "state": [], "alarm": [], "since": [], "colour": []}
    for one in sorted(streams, key=lambda one: _urgency(worst_alarm(one))):
        alarm, is_running = worst_alarm(one), one["state"] == "running"
        columns["stream"].append(one["stream"])
        columns["state"].append(
            "learning" if is_running and one["baseline"] == "learning" else one["state"]
        )
        words = [in_words(as_event(alarm)) if alarm else one["warning"]]
        words += ["a notification was refused"] * bool(one.get("refused"))
        columns["alarm"].append("; ".join(filter(None, words)))
        columns["since"].append(clock_text(alarm["time"], one["dated"])[:19] if alarm else "")
        columns["colour"].append(ALARMED if alarm else _RUNNING if is_running else _OVER)
    return columns
