"""A leak's place and size from the damping that it adds to a pipe's harmonics.

After Wang, Lambert, Simpson, Liggett and Vítkovský (2002): each harmonic gains
``K sin^2(2 pi f x / a)``, the square of its pressure at the leak. Here x is the distance from the
reservoir, a the wave speed, and ``K = (area / pipe's area) a^2 / (length sqrt(2 g head))``.
Friction damps all harmonics alike.
"""

import math
from typing import NamedTuple

import numpy as np

from poletrack.core.settings import PipeSettings

_GRAVITY = 9.81
_MODEL_ERROR, _CAUTION = 0.06, 2.0
"""That of each harmonic's extra damping, as a share of the largest, since the theory is linear. So
many times as much is allowed for in telling a leak from friction."""
_SURE = 9.0
"""The chi-squared by which a leak must beat friction, and beyond which neither fits."""
_BIAS = 0.01
"""Of a place, as a share of the length: a leak also adds to the flow, and so to the friction."""
_PLACES = np.linspace(0.02, 1, 981)
_NEAR, _DOUBT = 0.1, 0.05
"""A place is ambiguous if that much probability lies beyond that share of the length from it."""


class Leak(NamedTuple):
    change: str
    position: float
    area: float
    position_std: float
    area_std: float


def fit_leak(pipe: PipeSettings, extra: np.ndarray, stds: np.ndarray) -> Leak | None:
    """The leak that explains the `extra` damping of the harmonics, or None if none does."""
    is_symmetric = pipe.ends == "reservoir-reservoir"
    places = _PLACES * pipe.length / (2 if is_symmetric else 1)
    patterns = np.sin(2 * np.pi / pipe.wave_speed * np.outer(places, pipe.harmonics)) ** 2
    bore = math.pi * pipe.diameter**2 / 4
    to_area = bore * pipe.length * math.sqrt(2 * _GRAVITY * pipe.head) / pipe.wave_speed**2
    model_error = _MODEL_ERROR * abs(extra).max()

    cautious = np.hypot(stds, _CAUTION * model_error)
    of_leak = _fit(patterns, extra, cautious)[1].min()
    (friction,), (of_friction,), _ = _fit(np.ones((1, len(extra))), extra, cautious)
    if of_friction < of_leak + _SURE:
        # The harmonics have half of their pressure squared at the middle, and all at the valve.
        area = friction * to_area
        is_fit = friction > 0 and of_friction < 2 * _SURE
        return Leak("or_friction", math.nan, 1.5 * area, math.nan, area / 2) if is_fit else None
    if of_leak > _SURE:
        return None

    sizes, misfits, size_stds = _fit(patterns, extra, np.hypot(stds, model_error))
    best, odds = misfits.argmin(), np.exp((misfits.min() - misfits) / 2)
    apart, odds = places - places[best], odds / odds.sum()
    is_ambiguous = is_symmetric or odds[abs(apart) > _NEAR * pipe.length].sum() > _DOUBT
    spread = np.ptp(np.quantile(sizes, [0.16, 0.84], weights=odds, method="inverted_cdf")) / 2
    return Leak(
        "ambiguous" if is_ambiguous else "",
        float(places[best]),
        float(sizes[best] * to_area),
        math.hypot(math.sqrt(odds @ apart**2), _BIAS * pipe.length),
        math.hypot(spread, size_stds[best]) * to_area,
    )


def _fit(patterns: np.ndarray, extra: np.ndarray, stds: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each pattern: its best size of 0 or more, the chi-squared, and the size's error."""
    norms = patterns**2 @ stds**-2
    sizes = np.maximum(patterns @ (extra / stds**2) / norms, 0)
    return sizes, (extra - sizes[:, None] * patterns) ** 2 @ stds**-2, norms**-0.5
