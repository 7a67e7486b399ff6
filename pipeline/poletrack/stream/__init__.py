"""State over time: a `Cutter` conditions samples and cuts windows, and a `Linker` makes tracks.

Between the two, `poletrack.estimate.solve` finds the windows' modes.
"""

from poletrack._numba import on_first_compilation
from poletrack.stream._cutter import Cutter
from poletrack.stream._pieces import UNSEARCHED, End, Found, Gap, Holes, OnHole, Piece, Step, linked
from poletrack.stream._warm_up import compile_kernels, compile_search
