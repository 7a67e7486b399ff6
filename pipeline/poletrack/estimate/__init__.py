"""The modes of one window, by whichever method its settings call for. Nothing here keeps state."""

from poletrack.estimate._band import band_taps, fir
from poletrack.estimate._batch import Batch, Solved, method_of
from poletrack.estimate._find_modes import classify_poles, find_modes
from poletrack.estimate._solve import SOLVED_MODE, physical, solve
from poletrack.estimate._window import INCOMPLETE_WINDOW, WholeWindow, dominant
