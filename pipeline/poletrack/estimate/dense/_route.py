"""The choice between the peak-by-peak search and the Padé method for a whole window.

By default the search runs first. Lines that fill the spectrum have no distinct peaks, so the search
can miss them. It flags such windows, and the Padé method is then tried on them. That method's cost
grows with the square of the window's length.

A Padé fit is *incomplete* if its residual clearly still holds lines, or if its modes mostly cancel.
A single window that is not part of a stream is also incomplete if its residual's level is uneven.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack._numba import Complexes
from poletrack.estimate.dense._candidates import Candidates
from poletrack.estimate.dense._fit import DenseFit, detrended
from poletrack.estimate.dense._noise import Premises
from poletrack.estimate.dense._rows import rows_of
from poletrack.estimate.search import (
    FILTER_RESOLUTION,
    LONE,
    MERGED,
    OSCILLATION,
    OUTCOME,
    REJECTED,
    RESOLUTION,
    SAMPLE_MODE,
    WHITE,
    Examined,
    Noise,
    Policy,
    examine,
    mode_threshold,
)
from poletrack.pade import BEYOND_NOISE

SEARCH, PADE, PADE_BY_TESTS = range(3)
"""The codes of the estimation methods. Under `PADE_BY_TESTS`, a pole that passes the thresholds on
doublet distance and instability is reported even if it is not statistically significant."""

_MARGIN = 4.0
"""The description length, in nats per mode, by which a Padé fit must beat the search's fit to
replace it. The two methods' fits of the same modes differ by up to 2 nats per mode."""

_CROWD = 8
"""In a stream, a Padé fit with at least this many modes and a white residual replaces the search's
fit whenever its description length is shorter."""

_WORTHWHILE = 0.35
"""In a stream, a Padé fit with few modes or a coloured residual must save this many nats per real
sample value, which is 3 dB, to replace the search's fit. Most of its poles must also be stable."""


class Criteria(NamedTuple):
    """The estimation method, and the thresholds that a mode must pass to be reported."""

    false_alarm: float
    share: float = 1.0
    """The fraction of the spectrum in which modes are wanted. `false_alarm` applies to that
    part."""
    method: int = SEARCH
    min_doublet_distance: float = 0.0
    max_instability: float = math.inf

    def passes(self, doublet_distance: np.ndarray, instability: np.ndarray) -> np.ndarray:
        """Return a mask of the poles that pass the doublet and instability thresholds."""
        is_apart = doublet_distance >= self.min_doublet_distance
        return is_apart & (instability <= self.max_instability)

    def reject(self, modes: np.ndarray) -> None:
        """Mark as `REJECTED` the oscillations that fail the doublet or instability threshold."""
        if self.min_doublet_distance > 0 or self.max_instability < math.inf:
            fails = ~self.passes(modes["doublet_distance"], modes["instability"])
            modes["kind"][fails & np.isin(modes["kind"], (OSCILLATION, MERGED))] = REJECTED


def estimate(
    windows: np.ndarray,
    at: float,
    criteria: Criteria,
    noise: Noise = WHITE,
    policy: Policy = LONE,
) -> Examined:
    """Find the modes in each row of `windows`, by the method that `criteria` selects.

    The samples are finite float64 or complex128. The modes' values refer to the sample index `at`.
    """
    if criteria.method == SEARCH:
        found = examine(
            windows, at, criteria.false_alarm, share=criteria.share, noise=noise, policy=policy
        )
    else:
        outcomes = np.zeros(len(windows), OUTCOME)
        outcomes["may_be_dense"] = True
        found = Examined(np.empty(0, SAMPLE_MODE), outcomes, np.empty(0, complex))
    if np.count_nonzero(found.outcomes["may_be_dense"]):
        found = _solve_whole(windows, at, criteria, found, is_lone=not policy.keeps_up)
    criteria.reject(found.modes)
    return found


def _solve_whole(
    windows: np.ndarray, at: float, criteria: Criteria, found: Examined, *, is_lone: bool
) -> Examined:
    """Apply the Padé method to the windows that may be dense with lines, and update `found`.

    `found` holds the results so far, and flags those windows as `may_be_dense`. Return the updated
    results. Under the `SEARCH` method, the modes from the peak-by-peak search are replaced only if
    the Padé fit is better.
    """
    modes, outcomes, residual, faint = found
    parts = np.split(modes, np.searchsorted(modes["window"], np.arange(1, len(windows))))
    is_real = windows.dtype.kind != "c"
    for k in np.flatnonzero(outcomes["may_be_dense"]):
        samples, unit, rounding = scaled(windows[k])
        premises = _premises(len(samples), is_real, rounding, criteria)
        if criteria.method != SEARCH:
            fit = DenseFit(samples, Candidates(samples), premises)
            fit.settle()
            fit = fit.or_best_rival()
        elif better := _outdo_search(samples, unit, premises, outcomes[k], is_lone):
            fit = better
        else:
            continue
        is_incomplete = fit.residual.cancellation() > 2 * BEYOND_NOISE or fit.is_imitation()
        is_incomplete |= is_lone and fit.residual.is_louder_in_parts()
        if criteria.method == PADE_BY_TESTS:
            tests = fit.candidates.doublet_distance, fit.candidates.instability
            fit.admit(np.flatnonzero(criteria.passes(*tests)))
        parts[k] = rows_of(fit, at, unit, is_real, is_incomplete)
        parts[k]["window"] = k
        outcomes["is_incomplete"][k], outcomes["is_dense"][k] = is_incomplete, True
        outcomes["noise_poles"][k] = len(fit.candidates) - len(fit.modes)
        if k == len(windows) - 1:
            residual = fit.left * unit
    return Examined(
        np.concatenate(parts), outcomes, residual, faint[~outcomes["is_dense"][faint["window"]]]
    )


def scaled(samples: np.ndarray, *, detrend: bool = True) -> tuple[Complexes, float, float]:
    """Centre the samples, and scale them to complex values with a maximum magnitude of 1.

    Real samples lose their linear trend, or only their mean if `detrend` is false. Complex samples
    are not centred. Return the scaled samples, the factor that they were divided by, and the size
    of their rounding error after scaling.
    """
    numbers = np.ascontiguousarray(samples).view(np.float64)
    peak = float(abs(numbers).max()) or 1.0
    with np.errstate(over="ignore"):
        rounding = 2.0**-23 if (numbers.astype(np.float32) == numbers).all() else 2.0**-50
    centred = (numbers / peak).view(samples.dtype)
    if samples.dtype.kind != "c":
        centred = detrended(centred) if detrend else centred - centred.mean()
    swing = float(abs(centred).max())
    if swing <= 4 * rounding:
        return np.zeros(len(samples), complex), peak, rounding
    return (centred / swing).astype(complex), swing * peak, rounding / swing


def _premises(count: int, is_real: bool, rounding: float, criteria: Criteria) -> Premises:
    evidence = mode_threshold(count, not is_real, criteria.share, criteria.false_alarm)
    resolution = RESOLUTION if criteria.share == 1 else FILTER_RESOLUTION
    return Premises(evidence, max(rounding, resolution) ** 2, is_real)


def _outdo_search(
    samples: Complexes, unit: float, premises: Premises, search: np.void, is_lone: bool
) -> DenseFit | None:
    """Fit a window by the Padé method. Return the fit if it beats the search's, or else None.

    `search` is the `OUTCOME` of the search, which fits one spectral peak at a time. To beat it, the
    Padé fit must have a shorter description length: a score that adds a cost for each mode to a
    cost for the residual.

    `is_lone` is false if the window is part of a stream. The fit's modes must then also be clear
    spectral lines, because false modes would break up the stream's tracks. The cheaper checks come
    first.
    """

    def gain(fit: DenseFit) -> float:
        # Convert to the search's unit: nats per real value, which is half the log of its variance.
        length = fit.description_length(any_noise=search["is_filtered"]) + _MARGIN * len(fit.modes)
        per_number = (length / len(samples) + 1 - math.log(1 if premises.is_real else 2)) / 2
        return search["length"] - per_number - math.log(unit)

    def is_better(fit: DenseFit) -> bool:
        if not len(fit.modes) or fit.is_imitation():
            return False
        if is_lone or (len(fit.modes) >= crowd and fit.residual.colour is None):
            return gain(fit) > 0
        is_stable = candidates.is_stable[fit.modes["candidate"]]
        return is_stable.mean() > 0.5 and gain(fit) > _WORTHWHILE

    candidates, crowd = Candidates(samples), _CROWD * (2 if premises.is_real else 1)
    if not is_lone and candidates.cancel_each_other():
        return None
    fit = DenseFit(samples, candidates, premises)
    has_stable_crowd = candidates.is_stable.sum() >= max(crowd, len(fit.modes) / 3)
    if not (is_lone or has_stable_crowd or fit.residual.colour is None):
        return None
    fit.settle()
    if not is_better(fit):  # The alternatives in `or_best_rival` could only have fewer modes.
        return None
    best = fit.or_best_rival()
    return best if best is fit or is_better(best) else None
