"""The [n-1/n] and [n/n] Padé approximants, by any of the paper's methods."""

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

# At this length, a matrix of the other methods takes 270 MB and its eigenvalues take minutes.
MAX_REFERENCE_SAMPLES = 8192


@dataclass(frozen=True, eq=False)
class Approximant:
    """A Padé approximant of ``Z(w) = sum_k s_k w^-k``, as made by `approximant`.

    Attributes
    ----------
    samples
        The 2n samples that it matches, or 2n + 1 if `diagonal`.
    diagonal
        Whether it is the [n/n] approximant, and not the [n-1/n].
    poles
        The n poles, or fewer if the samples are a sum of fewer exponentials.
    residues
        Such that ``s[k] = sum(residues * poles**(k-1))``, from k = 1 if `diagonal`. Those of poles
        far outside the unit circle underflow; `reconstruct` is not affected.
    backward_error
        ``|samples - reconstruct()| / |samples|``, measured.
    fallback
        "none", or what it took to solve these samples: "lower-degree" for a noise-free sum of few
        exponentials, "perturbed" or "dense".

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
    # In units of `_unit`: at the first modelled sample, or at the last for an outer pole.
    _amplitudes: Complexes = field(repr=False)
    _unit: float = field(repr=False)
    _find_zeros: Callable[[], Complexes] = field(repr=False)

    @cached_property
    def zeros(self) -> Complexes:
        """The n - 1 zeros of P_n, or n if `diagonal`; one fewer for each leading zero sample."""
        return self._find_zeros()

    def reconstruct(self) -> Complexes:
        """The samples that the poles and residues stand for, as a complex array."""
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
    """The Padé approximant of the Z-transform of a window.

    The default methods take O(n^2) time and O(n) memory. The others are the paper's, for
    comparison; whatever they lose shows in the result's `backward_error`.

    Parameters
    ----------
    samples
        Real or complex, of the shape (2n,), or (2n + 1,) if `diagonal`. One more is ignored. From 4
        to 524,288 with the default methods, and to 8,192 with the others.
    diagonal
        Give the [n/n] approximant in place of the [n-1/n].
    poles
        "fast" (Aberth iteration on J_n, polished by Newton's method), "dense" (a general
        eigensolver on J_n) or "pencil" (the Hankel pencil).
    residues
        "vandermonde" (the full system, in O(n^2)), "least-squares" (the full system, dense),
        "square" (its first half), "product" (of distances to the zeros and poles), "polynomial"
        (P/Q'), "eigenvector" (of J_n) or "perturbation" (of J_n's corner).

    Raises
    ------
    InputError
        If the samples are unusable, or a chosen method needs J_n and they have none.
    SettingsError
        If a method is unknown.

    Examples
    --------
    The Fibonacci numbers have the golden ratio for a pole:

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
    """The poles by the chosen method, with amplitudes from the full Vandermonde system."""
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
    """The eigenvalues of J', or for the [n/n] approximant those of J with its corner moved."""
    if len(window.poles) == 0:
        return window.poles
    c, d = checked_jacobi(window.samples)
    if constant == 0:
        return _dense.eigenvalues(c[1:], d[1:])
    c[0] -= window.samples[0] / constant
    return _dense.eigenvalues(c, d)
