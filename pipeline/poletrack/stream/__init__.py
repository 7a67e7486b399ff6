"""State over time: condition a stream, cut windows, link tracks. Internal; `poletrack` has the API.

Every way of running drives the same three objects: `Framer`, then `solve`, then `Linker`.
"""

from poletrack._jit import on_first_compilation
from poletrack._limits import MAX_WINDOW, MIN_WINDOW
from poletrack.stream._auto import EXCERPT, SURVEYED_CHANNELS, Choice, choose_window
from poletrack.stream._cutter import Cutter
from poletrack.stream._framer import Framer, Piece
from poletrack.stream._holes import longest_hole
from poletrack.stream._linker import Linker
from poletrack.stream._liveness import NO_SAMPLES, Liveness, Silence
from poletrack.stream._plan import Plan, Stream, longest_window, most_samples, ranking_of
from poletrack.stream._sketch import MOST_MARKS, Sketch
from poletrack.stream._solve import SOLVED_MODE, solve
from poletrack.stream._summary import Summary, overlap, robust_means
from poletrack.stream._synthesis import Synthesis, synthesize
from poletrack.stream._tracker import StreamOptions, Tracker
from poletrack.stream._warm_up import compile_kernels
from poletrack.stream._whole import WholeWindow, classify_poles, dominant, find_modes
from poletrack.stream._whole_channels import WholeChannels
from poletrack.stream._work import UNSEARCHED, Batch, Gap, Holes, Solved

__all__ = [
    "EXCERPT",
    "MAX_WINDOW",
    "MIN_WINDOW",
    "MOST_MARKS",
    "NO_SAMPLES",
    "SOLVED_MODE",
    "SURVEYED_CHANNELS",
    "UNSEARCHED",
    "Batch",
    "Choice",
    "Cutter",
    "Framer",
    "Gap",
    "Holes",
    "Linker",
    "Liveness",
    "Piece",
    "Plan",
    "Silence",
    "Sketch",
    "Solved",
    "Stream",
    "StreamOptions",
    "Summary",
    "Synthesis",
    "Tracker",
    "WholeChannels",
    "WholeWindow",
    "choose_window",
    "classify_poles",
    "compile_kernels",
    "dominant",
    "find_modes",
    "longest_hole",
    "longest_window",
    "most_samples",
    "on_first_compilation",
    "overlap",
    "ranking_of",
    "robust_means",
    "solve",
    "synthesize",
]
