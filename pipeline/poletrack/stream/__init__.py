"""State over time: condition a stream, cut windows, link tracks. Internal; `poletrack` has the API.

Every way of running drives the same three objects: `Cutter`, then `solve`, then `Linker`.
"""

from poletrack.stream._cutter import Cutter
from poletrack.stream._linker import Linker
from poletrack.stream._plan import Plan, Stream
from poletrack.stream._solve import SOLVED_MODE, solve
from poletrack.stream._synthesis import synthesize
from poletrack.stream._tracker import Tracker, analyze
from poletrack.stream._warm_up import compile_kernels
from poletrack.stream._work import Batch, Gap, Solved
from poletrack.stream.events import EVENT, EventDetector

__all__ = [
    "EVENT",
    "SOLVED_MODE",
    "Batch",
    "Cutter",
    "EventDetector",
    "Gap",
    "Linker",
    "Plan",
    "Solved",
    "Stream",
    "Tracker",
    "analyze",
    "compile_kernels",
    "solve",
    "synthesize",
]
