"""State over time: condition a stream, cut windows, link tracks. Internal; `poletrack` has the API.

Every way of running drives the same three objects: `Cutter`, then `solve`, then `Linker`.
"""

from poletrack.stream._auto import EXCERPT, SURVEYED_CHANNELS, Choice, choose_window
from poletrack.stream._cutter import Cutter, Piece
from poletrack.stream._linker import Linker
from poletrack.stream._plan import Plan, Stream
from poletrack.stream._solve import SOLVED_MODE, solve
from poletrack.stream._synthesis import synthesize
from poletrack.stream._tracker import Tracker, analyze
from poletrack.stream._warm_up import compile_kernels
from poletrack.stream._work import Batch, Gap, Holes, Solved
from poletrack.stream.events import EVENT, EventDetector

__all__ = [
    "EVENT",
    "EXCERPT",
    "SOLVED_MODE",
    "SURVEYED_CHANNELS",
    "Batch",
    "Choice",
    "Cutter",
    "EventDetector",
    "Gap",
    "Holes",
    "Linker",
    "Piece",
    "Plan",
    "Solved",
    "Stream",
    "Tracker",
    "analyze",
    "choose_window",
    "compile_kernels",
    "solve",
    "synthesize",
]
