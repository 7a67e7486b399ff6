"""Padé approximants of a window's Z-transform, after Perotti and Wojtylak."""

from poletrack.pade._compile import compile_kernels as compile_kernels
from poletrack.pade._pole_tests import pole_tests as pole_tests
from poletrack.pade._window import Window as Window
from poletrack.pade._window import solve_window as solve_window
