"""Padé approximants of a window's Z-transform: their poles, zeros, residues and error tests.

The method is that of L. Perotti and M. Wojtylak, "Matrix methods for Padé approximation: numerical
calculation of poles, zeros and residues", called "the paper" here. Only `__all__` is public.
"""

from poletrack.pade._approximant import Approximant, approximant
from poletrack.pade._compile import compile_kernels as compile_kernels
from poletrack.pade._curves import perturbation_curves
from poletrack.pade._error_tests import euler_jacobi_error, forward_errors, outer_residue_ratio
from poletrack.pade._pole_tests import pole_tests as pole_tests
from poletrack.pade._recurrences import jacobi_matrix
from poletrack.pade._scores import assess as assess
from poletrack.pade._short import match_poles as match_poles
from poletrack.pade._short import nearest_pole_tests as nearest_pole_tests
from poletrack.pade._short import solve_short as solve_short
from poletrack.pade._window import Window as Window
from poletrack.pade._window import solve_window as solve_window
from poletrack.pade._window import zeros_with_constant as zeros_with_constant

__all__ = [
    "Approximant",
    "approximant",
    "euler_jacobi_error",
    "forward_errors",
    "jacobi_matrix",
    "outer_residue_ratio",
    "perturbation_curves",
]
