"""The state that the publish stage saves for a stream, and its upgrade from release 0.1."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from poletrack.core import State, portable
from poletrack.events import upgrade_watch
from poletrack_services.runtime.progress import Progress


@portable
@dataclass
class SavedStream:
    """A stream's open tracks and how far it is archived, saved in the same commit as its rows."""

    geometry: list[Any] = field(default_factory=list)
    """The settings, such as window and hop, that must be unchanged for `linker` to be restored."""
    linker: State | None = None
    pause: float = 0.0
    """The seconds for which the stream's sender may pause without being considered silent."""
    progress: Progress = field(default_factory=Progress)
    serial: int = -1
    """The serial number of the stream's last item from the ingest stage."""
    until: float | None = None
    """The time of the last window that the event detectors had been given."""
    lookahead: dict[str, Any] = field(default_factory=dict)
    """The settings under which the linker holds rows back. It is empty without `lookahead`."""

    @classmethod
    def upgraded(cls, old: list[Any]) -> Self:
        """Build a `SavedStream` from `old`, the list that earlier releases saved for a stream.

        The list holds the window settings, the open tracks, the sender's normal pause in seconds,
        and a dict of other fields. The oldest archives have only the first two entries.
        """
        defaults: list[Any] = [None, None, 0.0, {}]
        geometry, tracks, pause, marks = old + defaults[len(old) :]
        linker = None
        if tracks:
            shapes = {track: np.frombuffer(x, complex) for track, x in tracks.pop("shapes", ())}
            columns = {name: np.array(values) for name, values in tracks.items()}
            fields = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
            states = np.rec.fromarrays(list(columns.values()), np.dtype(fields))
            linker = State(next_track=0, _states=states, _shapes=shapes)
        progress = Progress(**marks.pop("progress", {}))
        return cls((geometry or [])[1:], linker, pause, progress, **marks)


@portable
@dataclass
class SavedWatch:
    """The state of a stream's event detectors, saved with every event and also periodically."""

    watch: State | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    """The detectors' summary, which ``status`` shows while the stream is not open."""
    number: int | None = None
    """The number of the archive's last message when this state was saved."""

    @classmethod
    def upgraded(cls, old: dict[str, Any]) -> Self:
        return cls(upgrade_watch(old), old.get("summary", {}), old.get("number"))
