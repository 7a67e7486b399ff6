"""The paper's tests of a computed approximant. The backward error is on `Approximant` itself."""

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
    """Relative errors, in the 2-norm."""

    poles: float
    residues: float


def forward_errors(
    samples: ArrayLike,
    *,
    diagonal: bool = False,
    poles: PoleMethod = "fast",
    residues: ResidueMethod = "vandermonde",
) -> ForwardErrors:
    """How well the chosen methods recover known poles and residues like those of these samples.

    The default solution of `samples` is taken as the truth. It is turned into new samples in the
    platform's widest precision, and these are solved as `approximant` does with the same options.
    A result with another number of poles has infinite errors. Takes up to 8,192 samples.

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
    """The error in ``sum(rho / z) = s_0``, or for [n/n] in ``sum(rho) = s_0 sum(poles - zeros)``.

    It is relative to ``|s_0|``, or to the samples' root mean square if that is larger.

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
    else:  # s_0 is zero and a zero is at infinity. This is the limit.
        expected = s[1]
    return _ratio(abs(total - expected), max(abs(s[0]), _root_mean_square(s)))


def outer_residue_ratio(result: Approximant) -> float:
    """The largest ``|rho| |z|^(2n-2) / sigma`` for ``|z| > 1``, with sigma the samples' RMS.

    That is the size of a growing term at the last sample, which in white noise is 1 to 20.

    Examples
    --------
    >>> noise = np.random.default_rng(0).standard_normal(200)
    >>> poletrack.pade.outer_residue_ratio(poletrack.pade.approximant(noise)) < 100
    True
    """
    last = np.abs(result._amplitudes[np.abs(result.poles) > 1]).max(initial=0)
    return _ratio(last, _root_mean_square(result.samples / result._unit))


def _synthesize(truth: Approximant) -> Complexes:
    """As `Approximant.reconstruct`, but without the rounding errors that the solver has fitted."""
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
    """``size / scale``, where 0/0 is 0 and anything else that is undefined is infinite."""
    if size == 0:
        return 0.0
    return float(size) / float(scale) if scale and np.isfinite(size) else np.inf
