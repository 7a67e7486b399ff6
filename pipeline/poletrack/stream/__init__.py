"""The stages of a stream's analysis that keep state from one chunk of samples to the next.

A `Cutter` conditions the samples and cuts them into windows. `poletrack.estimate.solve` then finds
each window's modes, and a `Linker` links those modes into tracks.
"""

from poletrack._numba import on_first_compilation
from poletrack.stream._cutter import Cutter
from poletrack.stream._pieces import UNSEARCHED, End, Found, Gap, Holes, OnHole, Piece, Step, linked
from poletrack.stream._warm_up import compile_kernels, compile_search
