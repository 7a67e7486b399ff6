"""What has changed the damping of a pipe's harmonics: a leak, and where, or something else.

After Wang, Lambert, Simpson, Liggett and Vítkovský (2002), a leak at x adds the damping
``K p(x)^2`` to a harmonic whose pressure has the shape p, with
``K = (area / pipe's area) a^2 / (length sqrt(2 g head))`` for the wave speed a. More flow adds
friction, in proportion to the square of the harmonic's velocity along the stretch that carries it.

With few harmonics some place fits almost any change, so a leak competes with its rivals by Bayes's
rule. Each explanation is a sum of patterns over the harmonics, whose sizes have a normal prior.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack.core.settings import PipeSettings

_GRAVITY, _DARCY = 9.81, 0.025

_PLACES = np.linspace(0.01, 1, 496)
"""As shares of the length."""

_MODEL_ERROR = 0.04
"""That of each harmonic's extra damping, as a share of the largest, since the theory is linear."""

_ODD_HARMONIC = 0.05
"""The chance that one harmonic above the third is no use, as when its peak is mistaken."""

_PRIORS = {"leak": 0.3, "leak and demand": 0.03, "demand": 0.35, "draw": 0.15, "wall": 0.15}
_ANYTHING_ELSE = 0.002

_SURE = 0.8
"""A leak is placed if it has this probability."""

_STRONGEST = 0.5
"""The most K, as a share of the first harmonic's angular frequency. A larger leak would drain the
pipe, and leave nothing to ring."""

_BRANCH = 0.1
"""The radians by which a harmonic may be out of step along the pipe. More show a branch."""

_SOFTER = 0.005
"""A leak moves no frequency. Harmonics that move unequally by this share show a softer wall."""

_LEAST_FALL = 0.3
"""Creep lowers an angular frequency by at least this share of the extra damping."""

_CREEP_UNSEEN, _WEATHER = 0.005, 0.05
"""The chance that the temperature hides such a fall, and the chance that it causes one."""

_BIAS = 0.005
"""The error of a place that the theory leaves, as a share of the length."""

_NEAR, _DOUBT = 0.1, 0.05
"""A place is ambiguous if that much probability lies beyond that share of the length from it."""


class Change(NamedTuple):
    """What was measured, for each harmonic that is heard."""

    numbers: np.ndarray
    """0 for the fundamental, 1 for the next that the pipe has, and so on."""
    frequencies: np.ndarray
    moves: np.ndarray
    """The change of frequency, as a share of it."""
    move_stds: np.ndarray
    sound: np.ndarray
    """The damping before."""
    extra: np.ndarray
    stds: np.ndarray


class Verdict(NamedTuple):
    change: str
    position: float = math.nan
    area: float = math.nan
    position_std: float = math.nan
    area_std: float = math.nan

    @property
    def is_placed(self) -> bool:
        return not math.isnan(self.position)


class Diagnosis(NamedTuple):
    verdict: Verdict
    measured: Change
    fitted: np.ndarray
    """The extra damping by the best explanation, or by the best leak if nothing explains it."""


class _Fits(NamedTuple):
    """One explanation, at each value of its free parameter."""

    probability: np.ndarray
    size: np.ndarray
    """That of its first pattern."""
    size_std: np.ndarray
    fitted: np.ndarray


def diagnose(pipe: PipeSettings, measured: Change) -> Diagnosis:
    """Return a leak with its place, or `or_friction` if more flow fits too, or `unexplained`."""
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
        # The harmonics have half of their pressure squared at the middle, and all at a valve.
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
    """Return the places that are tried, and the fits of each explanation.

    A leak's own flow adds friction too, which is `upstream` times K if it passes the whole pipe.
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
    """Fit each set of `patterns`, with and without each harmonic that may be of no use."""
    # A pattern that is weak in every harmonic needs a large size, which is less likely.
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
    """Return the most radians by which a harmonic is off those of a uniform pipe.

    In such a pipe the wave speed is the same for all, or rises smoothly with the frequency.
    """
    x, y = np.log(quarters) - np.log(quarters).mean(), np.log(speeds) - np.log(speeds).mean()
    rest = y - max(x @ y / (x @ x), 0) * x
    return float(abs((rest - np.median(rest)) * quarters).max() * math.pi / 2)


def _chances_of_moves(measured: Change) -> tuple[float, float]:
    """Return how well the frequencies' moves fit a wall that creeps, and any other explanation.

    Causality makes such a wall lower the angular frequencies by about as much as it adds damping.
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
