"""The [n-1/n] and [n/n] Padé approximants, by any method of Perotti and Wojtylak (2018)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from poletrack._numba import Complexes
from poletrack.pade import _dense
from poletrack.pade._input import MAX_SAMPLES, check_choice, checked_samples, unit_of
from poletrack.pade._residues import FORMULAS, checked_jacobi, shift_outer
from poletrack.pade._vandermonde import find_amplitudes, measure, reconstruct
from poletrack.pade._window import (
    MAX_DENSE_SAMPLES,
    THOROUGH,
    Fallback,
    Window,
    fit_densely,
    polynomial_with_roots,
    solve_window,
    zeros_with_constant,
)

PoleMethod = Literal["fast", "dense", "pencil"]
ResidueMethod = Literal[
    "vandermonde", "least-squares", "square", "product", "polynomial", "eigenvector", "perturbation"
]

MAX_REFERENCE_SAMPLES = 8192
"""The maximum number of samples for any method but the default. At this length, a dense matrix
takes 270 MB and finding its eigenvalues takes minutes.
"""


@dataclass(frozen=True, eq=False)
class Approximant:
    """A Padé approximant of ``Z(w) = sum_k s_k w^-k``, as returned by `approximant`.

    Attributes
    ----------
    samples
        The 2n samples that the approximant matches, or 2n + 1 if `diagonal` is true.
    diagonal
        True for the [n/n] approximant, and false for the [n-1/n] approximant.
    poles
        The n poles, or fewer if the samples are a sum of fewer exponentials.
    residues
        The residue of each pole, so that ``s[k] = sum(residues * poles**(k-1))``. If `diagonal` is
        true, this holds from k = 1 on. The residues of poles far outside the unit circle underflow
        to zero, which does not affect `reconstruct`.
    backward_error
        The measured relative error ``|samples - reconstruct()| / |samples|``, in the 2-norm.
    fallback
        The fallback method that gave the result, or "none". It is "lower-degree" if the samples
        are a noise-free sum of a few exponentials, "perturbed" if a copy with faint added noise
        was solved first, and "dense" if dense linear algebra was needed.

    Examples
    --------
    >>> result = poletrack.pade.approximant([3, 1, 4, 1, 5, 9])
    >>> len(result.poles), len(result.zeros), result.reconstruct().real.round(9)
    (3, 2, array([3., 1., 4., 1., 5., 9.]))
    """

    samples: Complexes = field(repr=False)
    diagonal: bool
    poles: Complexes
    residues: Complexes
    backward_error: float
    fallback: str
    # Each term's value at the first modelled sample, or at the last sample if its pole is outside
    # the unit circle. The values are in units of `_unit`.
    _amplitudes: Complexes = field(repr=False)
    _unit: float = field(repr=False)
    _find_zeros: Callable[[], Complexes] = field(repr=False)

    @cached_property
    def zeros(self) -> Complexes:
        """The zeros of the approximant's numerator: n - 1 of them, or n if `diagonal` is true.

        There is one zero fewer for each leading sample that equals zero.
        """
        return self._find_zeros()

    def reconstruct(self) -> Complexes:
        """Return the samples as rebuilt from the poles and residues, as a complex array."""
        model = reconstruct(self.poles, self._amplitudes, len(self.samples) - self.diagonal)
        with np.errstate(all="ignore"):
            return np.concatenate([self.samples[: int(self.diagonal)], model * self._unit])


def approximant(
    samples: ArrayLike,
    *,
    diagonal: bool = False,
    poles: PoleMethod = "fast",
    residues: ResidueMethod = "vandermonde",
) -> Approximant:
    """Return the Padé approximant of the Z-transform of a window of samples.

    The default methods take O(n^2) time and O(n) memory. The other methods are those of Perotti
    and Wojtylak (2018), and are offered for comparison. Any accuracy that they lose shows in the
    result's `backward_error`. J_n is the tridiagonal matrix whose eigenvalues are the poles.

    Parameters
    ----------
    samples
        2n real or complex samples, or 2n + 1 if `diagonal` is true. A spare last sample is
        ignored. The minimum is 4 samples, or 5 if `diagonal` is true. The maximum is 524,288 with
        the default methods, and 8,192 with any other method.
    diagonal
        Return the [n/n] approximant instead of the [n-1/n] approximant.
    poles
        The method that finds the poles:

        - "fast": the Ehrlich-Aberth iteration on the characteristic polynomial of J_n, followed
          by Newton's method on the poles and residues together.
        - "dense": a general eigensolver, applied to J_n.
        - "pencil": the generalised eigenvalues of the pencil of Hankel matrices.
    residues
        The method that finds the residues:

        - "vandermonde": solve all 2n equations of the Vandermonde system, in O(n^2) time.
        - "least-squares": solve the same equations by a dense QR factorisation.
        - "square": solve only the first n equations.
        - "product": use the products of each pole's distances to the zeros and the other poles.
        - "polynomial": evaluate P_n / Q_n' at each pole, by three-term recurrences.
        - "eigenvector": use the eigenvectors of J_n.
        - "perturbation": measure how the poles move as the top left element of J_n changes.

    Raises
    ------
    InputError
        If the samples are unusable, or a chosen method needs J_n and J_n does not exist for them.
    SettingsError
        If a method is unknown.

    Examples
    --------
    The Fibonacci numbers have a pole at the golden ratio:

    >>> np.sort(poletrack.pade.approximant([1, 1, 2, 3]).poles.real).round(6)
    array([-0.618034,  1.618034])
    """
    check_choice("poles", poles, get_args(PoleMethod))
    check_choice("residues", residues, get_args(ResidueMethod))
    diagonal = bool(diagonal)
    if (poles, residues) == ("fast", "vandermonde"):
        values = checked_samples(samples, diagonal, MAX_SAMPLES)
    else:
        values = checked_samples(
            samples, diagonal, MAX_REFERENCE_SAMPLES, "any method but the default"
        )

    # The [n/n] approximant is s_0 plus 1/w times the [n-1/n] approximant of the later samples.
    unit = unit_of(values)
    scaled = values / unit
    s = scaled[1:] if diagonal else scaled
    window = _solve(s, poles, residues)
    find_zeros = partial(_dense_zeros if poles == "dense" else zeros_with_constant, window)

    z, amplitudes = window.poles, window.amplitudes
    with np.errstate(all="ignore"):
        if residues in FORMULAS and len(z):
            first = FORMULAS[residues](s, z, find_zeros(0))
            amplitudes = shift_outer(first, z, len(s) - 1).astype(np.complex128)
        else:
            first = shift_outer(amplitudes, z, 1 - len(s))
        rho = ((first if diagonal else first * z) * unit).astype(np.complex128)
        error = measure(s, z, amplitudes)[1] if s.any() else 0.0
    if diagonal and error:
        error *= float(np.linalg.norm(s) / np.linalg.norm(scaled))

    fallback = window.fallback.name.lower().replace("_", "-")
    zeros = partial(find_zeros, scaled[0] if diagonal else 0)
    return Approximant(values, diagonal, z, rho, error, fallback, amplitudes, unit, zeros)


def _solve(s: Complexes, poles: PoleMethod, residues: ResidueMethod) -> Window:
    """Find the poles by the chosen method, and the amplitudes from the full Vandermonde system."""
    if poles == "fast" or not s.any():
        window = solve_window(s, THOROUGH)
    else:
        z = _dense.pencil_poles(s) if poles == "pencil" else _dense.eigenvalues(*checked_jacobi(s))
        amplitudes = find_amplitudes(s, polynomial_with_roots(z), z)
        window = Window(s, z, amplitudes, measure(s, z, amplitudes)[1])
        can_retry = len(s) <= MAX_DENSE_SAMPLES or window.backward_error == np.inf
        if residues == "vandermonde" and window.backward_error > THOROUGH.dense and can_retry:
            return fit_densely(s, z, Fallback.DENSE)
    if residues == "least-squares":
        return fit_densely(s, window.poles, window.fallback)
    return window


def _dense_zeros(window: Window, constant: complex) -> Complexes:
    """Return the approximant's zeros, by a dense eigensolver.

    If `constant` is 0, they are the eigenvalues of J_n without its first row and column. For the
    [n/n] approximant, they are the eigenvalues of J_n with ``s_0 / constant`` subtracted from its
    top left element.
    """
    if len(window.poles) == 0:
        return window.poles
    c, d = checked_jacobi(window.samples)
    if constant == 0:
        return _dense.eigenvalues(c[1:], d[1:])
    c[0] -= window.samples[0] / constant
    return _dense.eigenvalues(c, d)
