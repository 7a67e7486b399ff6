"""What publish saves of a stream, and the conversion of what release 0.1 saved."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from poletrack.core import State, portable
from poletrack.events import upgrade_watch
from poletrack_services.runtime.progress import Progress


@portable
@dataclass
class SavedStream:
    """This is saved with every commit, so it is as recent as the stream's rows."""

    geometry: list[Any] = field(default_factory=list)
    """The settings that must be unchanged for the linker's state to mean the same."""
    linker: State | None = None
    pause: float = 0.0
    """The seconds for which its sender may send nothing."""
    progress: Progress = field(default_factory=Progress)
    serial: int = -1
    """That of the last item from ingest."""
    until: float | None = None
    """The time up to which the detectors had been given its windows."""
    lookahead: dict[str, Any] = field(default_factory=dict)
    """The settings under which rows wait in the linker, if they do."""

    @classmethod
    def upgraded(cls, old: list[Any]) -> Self:
        """The first release saved only a geometry and a linker, and the second all four."""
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
    """This is saved with every event, and otherwise now and then."""

    watch: State | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    """What `status` shows of a stream that is not open."""
    number: int | None = None
    """That of the last message in the archive at the time."""

    @classmethod
    def upgraded(cls, old: dict[str, Any]) -> Self:
        return cls(upgrade_watch(old), old.get("summary", {}), old.get("number"))
