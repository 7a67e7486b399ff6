"""The accuracy tests of Perotti and Wojtylak (2018) for a computed Padé approximant.

Their backward error is an attribute of `Approximant`, and has no function here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from poletrack._numba import Complexes
from poletrack.pade._approximant import (
    MAX_REFERENCE_SAMPLES,
    Approximant,
    PoleMethod,
    ResidueMethod,
    approximant,
)
from poletrack.pade._input import checked_samples, unit_of
from poletrack.pade._residues import match, shift_outer


class ForwardErrors(NamedTuple):
    """The relative errors of the computed poles and of the computed residues, in the 2-norm."""

    poles: float
    residues: float


def forward_errors(
    samples: ArrayLike,
    *,
    diagonal: bool = False,
    poles: PoleMethod = "fast",
    residues: ResidueMethod = "vandermonde",
) -> ForwardErrors:
    """Return the relative errors with which the chosen methods recover known poles and residues.

    The known poles and residues are those that the default methods find for `samples`. New samples
    are synthesised from them in the platform's widest floating-point type. `approximant` then
    solves the new samples with the given options, and its result is compared with the known values.
    Both errors are infinite if the numbers of poles differ. The limit is 8,192 samples.

    Examples
    --------
    >>> poletrack.pade.forward_errors([3, 1, 4, 1, 5, 9]).poles < 1e-12
    True
    """
    s = checked_samples(samples, diagonal, MAX_REFERENCE_SAMPLES, "the forward error test")
    truth = approximant(s / unit_of(s), diagonal=diagonal)
    found = approximant(_synthesize(truth), diagonal=diagonal, poles=poles, residues=residues)
    if len(found.poles) != len(truth.poles):
        return ForwardErrors(np.inf, np.inf)
    order = match(truth.poles, found.poles)
    return ForwardErrors(
        _relative_error(found.poles[order], truth.poles),
        _relative_error(found.residues[order], truth.residues),
    )


def euler_jacobi_error(result: Approximant) -> float:
    """Return the error with which the residues satisfy the Euler-Jacobi sum rule.

    For the residues rho at the poles z, the rule is ``sum(rho / z) = s_0``, where s_0 is the first
    sample. For the [n/n] approximant it is ``sum(rho) = s_0 sum(poles - zeros)``. The error is
    divided by ``|s_0|``, or by the samples' root mean square if that is larger.

    Examples
    --------
    >>> poletrack.pade.euler_jacobi_error(poletrack.pade.approximant([3, 1, 4, 1, 5, 9])) < 1e-12
    True
    """
    s, z = result.samples / result._unit, result.poles
    total = shift_outer(result._amplitudes, z, 1 + result.diagonal - len(s)).sum()
    if not result.diagonal:
        expected = s[0]
    elif len(result.zeros) == len(z):
        expected = s[0] * (z.sum() - result.zeros.sum())
    else:  # s_0 = 0 puts one zero at infinity, and the right-hand side tends to s_1.
        expected = s[1]
    return _ratio(abs(total - expected), max(abs(s[0]), _root_mean_square(s)))


def outer_residue_ratio(result: Approximant) -> float:
    """Return the size of the largest growing term at the last sample, over the samples' RMS.

    This is the maximum of ``|rho| |z|^(2n-2) / RMS`` over the poles z outside the unit circle,
    where rho is the pole's residue. It is 1 to 20 for white noise. A far larger value means that
    growing terms cancel each other, or that their residues are inaccurate.

    Examples
    --------
    >>> noise = np.random.default_rng(0).standard_normal(200)
    >>> poletrack.pade.outer_residue_ratio(poletrack.pade.approximant(noise)) < 100
    True
    """
    last = np.abs(result._amplitudes[np.abs(result.poles) > 1]).max(initial=0)
    return _ratio(last, _root_mean_square(result.samples / result._unit))


def _synthesize(truth: Approximant) -> Complexes:
    """Rebuild the samples from the poles and amplitudes of `truth`, in extended precision.

    `Approximant.reconstruct` would not make a fair test, because the solver has fitted the
    amplitudes to the rounding errors of `reconstruct` itself.
    """
    outer = np.abs(truth.poles) > 1
    z = truth.poles.astype(np.clongdouble)
    z[outer] = 1 / z[outer]
    terms = truth._amplitudes.astype(np.clongdouble) * truth._unit
    model = np.zeros(len(truth.samples) - truth.diagonal, np.clongdouble)
    with np.errstate(under="ignore"):
        for k in range(len(model)):
            model[k] += terms[~outer].sum()
            model[-1 - k] += terms[outer].sum()
            terms *= z
    return np.concatenate([truth.samples[: int(truth.diagonal)], model]).astype(np.complex128)


def _relative_error(found: Complexes, truth: Complexes) -> float:
    with np.errstate(all="ignore"):
        return _ratio(float(np.linalg.norm(found - truth)), float(np.linalg.norm(truth)))


def _root_mean_square(samples: Complexes) -> float:
    return float(np.linalg.norm(samples) / np.sqrt(len(samples)))


def _ratio(size: float, scale: float) -> float:
    """Return ``size / scale``, with 0 for 0/0 and infinity for any other undefined ratio."""
    if size == 0:
        return 0.0
    return float(size) / float(scale) if scale and np.isfinite(size) else np.inf
