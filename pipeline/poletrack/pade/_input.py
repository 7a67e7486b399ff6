"""Checks on the arguments of the public Padé functions."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from poletrack._numba import Complexes
from poletrack.core import InputError, SettingsError, as_samples, first_not_finite

MAX_SAMPLES = 2**19


def checked_samples(
    samples: ArrayLike, diagonal: bool = False, most: int = MAX_SAMPLES, method: str = "the solver"
) -> Complexes:
    """Check the samples, and return a complex copy of the first 2n, or 2n + 1 if `diagonal`.

    `most` is the maximum number of samples, and `method` names what has that limit in the error.
    """
    values = as_samples(samples)
    count = usable_count(len(values), diagonal, most, method)
    if bad := first_not_finite(values):
        raise InputError(f"Sample {bad}. Pass a stretch in which every sample is finite.")
    return values[:count].astype(np.complex128)


def usable_count(count: int, diagonal: bool, most: int, method: str) -> int:
    """Return how many of `count` samples an approximant uses: an odd number only if `diagonal`.

    Raise `InputError` if there are too few samples, or more than `most`.
    """
    least = 5 if diagonal else 4
    if count < least:
        raise InputError(f"Too few samples: {count}. Pass at least {least}.")
    if count > most + diagonal:
        raise InputError(
            f"Too many samples: {count:,}, where {method} takes at most {most:,}. "
            "Pass a shorter window."
        )
    return count - (count - least) % 2


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SettingsError(
            f"{option}={value!r} is unknown. Choose one of {', '.join(map(repr, choices))}."
        )


def unit_of(samples: Complexes) -> float:
    """Return a power of two near the largest sample, so that dividing by it causes no rounding."""
    _, exponent = math.frexp(np.abs(samples.view(np.float64)).max())
    return math.ldexp(1.0, max(exponent - 1, -1022))
