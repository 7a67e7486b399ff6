"""Padé approximants of a window's Z-transform: their poles, zeros, residues and error tests.

The method is that of Perotti and Wojtylak (2018), "Matrix methods for Padé approximation: numerical
calculation of poles, zeros and residues", arXiv:1712.01155, which this package calls "the paper".
For 2n samples, the [n-1/n] approximant is ``s_0 w P_n(w) / Q_n(w)``. Its n poles are the
eigenvalues of a tridiagonal matrix, which is called J_n.

Only the names in `__all__` are public.
"""

from poletrack.pade._approximant import Approximant, approximant
from poletrack.pade._cancellation import BEYOND_NOISE, SUB_BAND, cancellation, stable_share
from poletrack.pade._curves import perturbation_curves
from poletrack.pade._error_tests import euler_jacobi_error, forward_errors, outer_residue_ratio
from poletrack.pade._pole_tests import STABLE, pole_tests
from poletrack.pade._polynomials import energy, evaluate, is_outer, reverse
from poletrack.pade._recurrences import jacobi_matrix
from poletrack.pade._scores import assess
from poletrack.pade._short import match_poles, nearest_pole_tests, solve_short
from poletrack.pade._vandermonde import reconstruct
from poletrack.pade._window import Window, solve_window, zeros_with_constant

__all__ = [
    "Approximant",
    "approximant",
    "euler_jacobi_error",
    "forward_errors",
    "jacobi_matrix",
    "outer_residue_ratio",
    "perturbation_curves",
]
