"""Diagnosis of a change in the damping of a pipe's harmonics: a leak and its position, or not.

After Wang, Lambert, Simpson, Liggett and Vítkovský (2002), a leak at x adds the damping
``K p(x)^2`` to a harmonic whose pressure has the shape p, with
``K = (area / pipe's area) a^2 / (length sqrt(2 g head))`` for the wave speed a. More flow adds
friction, in proportion to the square of the harmonic's velocity along the stretch that carries it.

With few harmonics, some leak position fits almost any change. So a leak is compared with other
explanations by Bayes's rule: more flow along the whole pipe ("demand"), a new outflow at one point,
which adds friction upstream of itself ("draw"), and viscoelastic creep of the wall ("wall"). Each
explanation is a sum of patterns of damping over the harmonics, whose coefficients have a normal
prior. This comparison is the project's own.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack.core.settings import PipeSettings

_GRAVITY, _DARCY = 9.81, 0.025
"""The acceleration of gravity in m/s^2, and the Darcy friction factor that is assumed."""

_PLACES = np.linspace(0.01, 1, 496)
"""The candidate positions of a leak, as fractions of the pipe's length."""

_MODEL_ERROR = 0.04
"""The standard deviation of the model's error in each harmonic's extra damping, as a fraction of
the largest extra damping. It allows for the theory being only a linear approximation.
"""

_ODD_HARMONIC = 0.05
"""The prior probability that a given harmonic above the third is an outlier, as when the wrong
spectral peak has been taken for it.
"""

_PRIORS = {"leak": 0.3, "leak and demand": 0.03, "demand": 0.35, "draw": 0.15, "wall": 0.15}
"""The prior probability of each explanation for a change of damping."""
_ANYTHING_ELSE = 0.002
"""The prior probability of an unknown cause, which may change each harmonic independently."""

_SURE = 0.8
"""The minimum posterior probability at which a leak is given a position. The leak must be four
times as probable as all other explanations together, since some position fits almost any change.
"""

_STRONGEST = 0.5
"""The maximum of a leak's damping coefficient K, as a fraction of the first harmonic's angular
frequency. A larger leak would drain the pipe, and no oscillation would be left to measure.
"""

_BRANCH = 0.1
"""The maximum phase error of a harmonic over the pipe's length, in radians, relative to a uniform
pipe. A larger error indicates a branch, which the theory does not cover.
"""

_SOFTER = 0.005
"""The spread of the harmonics' relative frequency changes above which the pipe's wall is taken to
have softened. A leak does not change the frequencies.
"""

_LEAST_FALL = 0.3
"""Creep of the pipe's wall lowers a harmonic's angular frequency by at least this fraction of the
damping that it adds.
"""

_CREEP_UNSEEN, _WEATHER = 0.005, 0.05
"""The probability that a change of temperature hides the fall in frequency that wall creep causes,
and the probability that temperature causes such a fall without any creep.
"""

_BIAS = 0.005
"""The systematic error of a leak's position, as a fraction of the pipe's length."""

_NEAR, _DOUBT = 0.1, 0.05
"""A leak's position is ambiguous if more than `_DOUBT` of its posterior probability lies further
from the best position than `_NEAR` times the pipe's length.
"""


class Change(NamedTuple):
    """The measured changes of a pipe's harmonics. Each array has one entry for each harmonic."""

    numbers: np.ndarray
    """The index of each harmonic: 0 for the fundamental, 1 for the pipe's next, and so on."""
    frequencies: np.ndarray
    moves: np.ndarray
    """The relative change of each harmonic's frequency."""
    move_stds: np.ndarray
    sound: np.ndarray
    """The damping of each harmonic before the change, in 1/s."""
    extra: np.ndarray
    """The increase of each harmonic's damping, in 1/s. `stds` has its standard deviation."""
    stds: np.ndarray


class Verdict(NamedTuple):
    """The diagnosed cause of a change in a pipe's damping, with any leak's position and area."""

    change: str
    position: float = math.nan
    area: float = math.nan
    position_std: float = math.nan
    area_std: float = math.nan

    @property
    def is_placed(self) -> bool:
        return not math.isnan(self.position)


class Diagnosis(NamedTuple):
    """The diagnosed cause of a change in a pipe's damping, with the measured and fitted changes."""

    verdict: Verdict
    measured: Change
    fitted: np.ndarray
    """The extra damping of each harmonic that the best explanation predicts. If no explanation
    fits, this is the prediction of the best-fitting leak.
    """


class _Fits(NamedTuple):
    """The fits of one possible cause, such as a leak, to the changes in a pipe's damping.

    Each array has one entry for each value of the cause's free parameter, such as a position.
    """

    probability: np.ndarray
    size: np.ndarray
    """The fitted coefficient of the explanation's first pattern. For a leak, this is K."""
    size_std: np.ndarray
    fitted: np.ndarray


def diagnose(pipe: PipeSettings, measured: Change) -> Diagnosis:
    """Find the most probable cause of the measured changes in the damping of a pipe's harmonics.

    The verdict is a leak with its position and area, which is marked "ambiguous" if other positions
    or causes fit too. Otherwise it is "or_friction" if more flow could explain the changes, or else
    "unexplained".
    """
    assert pipe.head and pipe.diameter  # noqa: PT018
    quarters = np.array([pipe.quarter_waves(number) for number in measured.numbers])
    speeds = 4 * pipe.length * measured.frequencies / quarters
    jet, speed = math.sqrt(2 * _GRAVITY * pipe.head), float(np.median(speeds))
    to_area = math.pi * pipe.diameter**2 / 4 * pipe.length * jet / speed**2
    upstream = _DARCY * pipe.length * jet**2 / (2 * pipe.diameter * speed**2)
    misstep = _misstep(quarters, speeds)
    places, fits = _explanations(pipe, measured, quarters, upstream, misstep)
    total = sum(one.probability.sum() for one in fits.values())
    shares = {name: one.probability.sum() / total for name, one in fits.items()}

    leaks = _Fits(*map(np.concatenate, zip(fits["leak"], fits["leak and demand"], strict=True)))
    best = int(leaks.probability.argmax())
    rival = max(("demand", "draw", "wall", "anything else"), key=shares.__getitem__)
    of_leak = shares["leak"] + shares["leak and demand"]
    if misstep > _BRANCH or _has_softened(measured):
        return Diagnosis(Verdict("unexplained"), measured, leaks.fitted[best])
    if of_leak < _SURE and rival in ("demand", "draw"):
        # Such a leak is near the middle, where p^2 is 1/2, or near a valve, where it is 1. So its
        # area is one to two times the value for p^2 = 1.
        area = max(float(np.average(measured.extra, weights=measured.stds**-2)), 0) * to_area
        verdict = Verdict("or_friction", area=1.5 * area, area_std=area / 2)
        return Diagnosis(verdict, measured, fits[rival].fitted[fits[rival].probability.argmax()])
    if of_leak < _SURE:
        return Diagnosis(Verdict("unexplained"), measured, leaks.fitted[best])

    odds, apart = leaks.probability / leaks.probability.sum(), np.tile(places, 2)
    apart -= (place := apart[best])
    is_ambiguous = (
        pipe.is_symmetric or of_leak < 1 - 2 * _DOUBT or odds[abs(apart) > _NEAR].sum() > _DOUBT
    )
    spread = np.ptp(np.quantile(leaks.size, [0.16, 0.84], weights=odds, method="inverted_cdf")) / 2
    verdict = Verdict(
        "ambiguous" if is_ambiguous else "",
        float(place * pipe.length),
        float(leaks.size[best] * to_area),
        math.hypot(math.sqrt(odds @ apart**2), _BIAS) * pipe.length,
        math.hypot(spread, leaks.size_std[best]) * to_area,
    )
    return Diagnosis(verdict, measured, leaks.fitted[best])


def _explanations(
    pipe: PipeSettings, measured: Change, quarters: np.ndarray, upstream: float, misstep: float
) -> tuple[np.ndarray, dict[str, _Fits]]:
    """Fit each possible cause, such as a leak or more flow, to the changes in a pipe's damping.

    Return the candidate leak positions, and the fits by the name of the cause. `upstream` is the
    damping from the friction of a leak's flow along the whole pipe, relative to the damping
    coefficient of the leak itself. `quarters` is the pipe's length in quarter wavelengths of each
    harmonic. `misstep` is the harmonics' largest phase error against a uniform pipe, in radians.
    """
    places = _PLACES / (2 if pipe.is_symmetric else 1)
    phases = np.outer(places, quarters * math.pi / 2)
    sign = -1 if pipe.ends == "valve-valve" else 1
    pressures = (1 - sign * np.cos(2 * phases)) / 2
    flows = places[:, None] * (1 + sign * np.sinc(2 * phases / math.pi))
    leak = pressures + (0 if pipe.is_symmetric else upstream) * flows
    rising = measured.frequencies / measured.frequencies.mean()
    walls = [*(rising**power for power in np.linspace(0.6, 2, 8)), measured.sound]
    patterns = {
        "leak": leak[:, None],
        "leak and demand": np.stack([leak, np.ones_like(leak)], axis=1),
        "demand": rising ** np.array([0, 0, 0, 0.1, 0.25, 0.5])[:, None, None],
        "draw": (flows / flows.max(axis=1, keepdims=True))[:, None],
        "wall": np.array([wall / wall.max() for wall in walls])[:, None],
        "anything else": np.eye(len(quarters))[None],
    }
    scale = abs(measured.extra).max()
    stds = np.hypot(measured.stds, math.hypot(_MODEL_ERROR, misstep) * scale)
    fits, (of_creep, of_others) = {}, _chances_of_moves(measured)
    for name, each in patterns.items():
        fit = _fit(each, measured.extra, stds, scale, is_odd=measured.numbers > 2)
        weights = np.full(len(each), _PRIORS.get(name, _ANYTHING_ELSE) / len(each))
        if name.startswith("leak"):
            strongest = _STRONGEST * 2 * math.pi * measured.frequencies[0]
            weights *= 2 * ((fit.size > 0) & (fit.size < strongest))
        weights *= of_creep if name == "wall" else of_others
        fits[name] = fit._replace(probability=weights * fit.probability + 1e-300)
    return places, fits


def _fit(
    patterns: np.ndarray, extra: np.ndarray, stds: np.ndarray, scale: float, is_odd: np.ndarray
) -> _Fits:
    """Fit the `extra` damping of a pipe's harmonics by Bayesian linear regression.

    Each entry of `patterns` is one model: a set of regressors, with a value for each harmonic. The
    fit is repeated with each harmonic marked in `is_odd` treated as an outlier. The marginal
    likelihoods of these versions are added, and the coefficients come from the most probable one.
    """
    # A pattern that is weak in every harmonic needs a large coefficient, which is less likely.
    priors = scale**2 / abs(patterns).max(axis=2)
    shared = np.einsum("spi,sp,spj->sij", patterns, priors, patterns)
    versions = [np.zeros(len(extra)), *np.eye(len(extra))[is_odd]]
    parts = []
    for ignored in versions:
        covariance = (shared + np.diag(stds**2 + ignored * scale**2)) / scale**2
        precision = np.linalg.inv(covariance) / scale**2
        weighted = precision @ extra
        density = np.exp(-(weighted @ extra + np.linalg.slogdet(covariance)[1]) / 2)
        first, prior = patterns[:, 0], priors[:, 0]
        size = prior * (first * weighted).sum(axis=1)
        variance = prior - prior**2 * np.einsum("si,sij,sj->s", first, precision, first)
        fitted = np.einsum("sij,sj->si", shared, weighted)
        chance = _ODD_HARMONIC if ignored.any() else 1.0
        parts.append(_Fits(chance * density, size, np.sqrt(abs(variance)), fitted))
    probability, *rest = map(np.array, zip(*parts, strict=True))
    likeliest = probability.argmax(axis=0), np.arange(len(patterns))
    return _Fits(probability.sum(axis=0), *(each[likeliest] for each in rest))


def _misstep(quarters: np.ndarray, speeds: np.ndarray) -> float:
    """Measure how far a pipe's harmonics depart from those of a uniform pipe, in radians.

    `speeds` has the wave speed that each harmonic implies. In a uniform pipe these are equal, or
    rise smoothly with frequency. The result is the largest phase error that a departure from this
    trend causes over the pipe's length.
    """
    x, y = np.log(quarters) - np.log(quarters).mean(), np.log(speeds) - np.log(speeds).mean()
    rest = y - max(x @ y / (x @ x), 0) * x
    return float(abs((rest - np.median(rest)) * quarters).max() * math.pi / 2)


def _chances_of_moves(measured: Change) -> tuple[float, float]:
    """Return the likelihoods of the harmonics' frequency changes with and without wall creep.

    Creep is the viscoelastic yielding of a pipe's wall. It lowers the angular frequencies by about
    as much as it adds damping.
    """
    angular, weights = 2 * math.pi * measured.frequencies, measured.stds**-2
    excess = weights @ (angular * measured.moves + _LEAST_FALL * measured.extra)
    std = np.linalg.norm(weights * angular * measured.move_stds) + 1e-300
    z = float(excess / std) / math.sqrt(2)
    return min(max(math.erfc(z), _CREEP_UNSEEN), 1.0), min(max(math.erfc(-z), _WEATHER), 1.0)


def _has_softened(measured: Change) -> bool:
    moves, stds = measured.moves, measured.move_stds
    common = np.average(moves, weights=1 / (stds**2 + (_SOFTER / 5) ** 2))
    return bool((abs(moves - common) > _SOFTER / 2 + 3 * stds).any())
