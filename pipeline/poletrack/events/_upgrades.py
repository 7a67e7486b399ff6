"""Conversion of the detector states that release 0.1 saved, as dicts and lists, to `State`."""

from collections import deque
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from poletrack.core import State, load_state
from poletrack.core.tables import Event
from poletrack.estimate.bursts import PEAK, Trigger
from poletrack.events._burst import Burst
from poletrack.events._leaks import LeakMemory
from poletrack.events._records import Row
from poletrack.events._shifts import ShiftMemory
from poletrack.events._silence import MOST_DEAD

_MODE_FIELDS = {"lessons": "samples", "taught": "learnt", "norms": "cusums"}
_TRIGGER_ARRAYS = {"peaks": PEAK, "spectrum": np.dtype("<c8"), "gain": np.dtype("<f4")}


def upgrade_watch(old: dict[str, Any]) -> State:
    """Convert the state of one stream's event detectors, as saved by release 0.1.

    The burst detector's state is not converted. Any part may be missing, since the earliest format
    holds only a baseline.
    """
    state = State(until=old["until"])
    if shifts := old.get("shifts"):
        modes = shifts["memory"]["modes"]
        modes[:] = ({_MODE_FIELDS.get(key, key): x for key, x in mode.items()} for mode in modes)
        memory = _record(ShiftMemory, shifts["memory"])
        state["baseline"] = State(_key=shifts["key"][1:], _memory=memory)
    if leaks := old.get("leaks"):
        sound = _record(LeakMemory, leaks["memory"])
        state["leaks"] = State(_frequencies=leaks["frequencies"], _memory=sound)
    if presence := old.get("presence"):
        state["presence"] = State(_heard=presence[0], _longest_pause=presence[1])
    if silences := old.get("silences"):
        dead = deque(map(tuple, silences["dead"]), MOST_DEAD)
        state["silences"] = State(ongoing=silences["ongoing"], _ended=silences["ended"], _dead=dead)
    if low := old.get("low_damping"):
        state["low_damping"] = State(
            _limit=low["limit"],
            _raised=low["raised"],
            _runs={row[0]: (since, Row(*row)) for since, row in low["runs"]},
            _modes={row[0]: Row(*row) for row in low["modes"]},
        )
    return state


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    """Build the dataclass `kind` from a dict of plain values, with defaults for missing fields.

    Arbitrary types are allowed because some fields that release 0.1 lacks hold NumPy arrays.
    """
    adapter: TypeAdapter[Any] = TypeAdapter(kind | None, config={"arbitrary_types_allowed": True})
    return adapter.validate_python(fields)


def upgrade_burst_finder(old: list[Any] | None) -> State | None:
    return State(load_state(old[1], upgrade=State), _key=old[0]) if old else None


def upgrade_burst(old: list[Any]) -> Burst:
    event, window, observed, trigger = old
    for name, dtype in _TRIGGER_ARRAYS.items() if trigger else ():
        trigger[name] = np.frombuffer(trigger[name], dtype)
    return Burst(Event(*event), window, observed, trigger and Trigger(**trigger))
