"""Estimation of the modes in one window of samples, by the method that the settings select.

A mode is one damped oscillation. Nothing in this package keeps state between windows.
"""

from poletrack.estimate._band import band_taps, fir
from poletrack.estimate._batch import Batch, Solved, method_of
from poletrack.estimate._find_modes import classify_poles, find_modes
from poletrack.estimate._solve import SOLVED_MODE, physical, solve
from poletrack.estimate._window import INCOMPLETE_WINDOW, WholeWindow, dominant
