"""Validation and conversion of the samples and the sample rate that a caller passes."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from poletrack.core._errors import InputError, SettingsError
from poletrack.core._quantities import in_unit

_SAMPLE_TYPES = np.dtype(np.float64), np.dtype(np.complex128)


def as_samples(samples: ArrayLike) -> np.ndarray:
    """Return one channel as contiguous float64 or complex128. Masked values become NaN."""
    if type(samples) is np.ndarray and samples.dtype in _SAMPLE_TYPES and samples.ndim == 1:
        return samples if samples.flags.carray else samples.copy()
    if (array := as_numbers(samples)).ndim != 1:
        raise InputError(
            f"samples must be one-dimensional, but their shape is {array.shape}: "
            "pass one channel at a time, such as samples[:, 0], or all of them to `track`"
        )
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    return np.require(array, dtype, ["C", "A", "W"])


def as_numbers(samples: ArrayLike) -> np.ndarray:
    """Convert samples to a plain numeric array of any shape. Masked values become NaN."""
    try:
        array = np.asanyarray(samples)
    except (TypeError, ValueError):
        raise InputError("samples must be a flat sequence of numbers, not a ragged one") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"samples must be real or complex numbers, not of type {array.dtype}")
    if type(array) is not np.ndarray and hasattr(array, "mask"):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, float)), np.nan)
    return np.asarray(array)


def first_not_finite(samples: np.ndarray) -> str | None:
    """Describe the first sample that is not finite, as in ``"7 is NaN"``, or return None."""
    if (finite := np.isfinite(samples)).all():
        return None
    index = finite.argmin()
    return f"{index} is {'NaN' if np.isnan(samples[index]) else 'infinite'}"


def as_rate(rate: object) -> float:
    """Return `rate` as a float in Hz, or raise `SettingsError` unless it is positive and finite."""
    if isinstance(rate := in_unit(rate, "Hz"), np.ndarray) and rate.size == 1:
        rate = rate.item()
    if isinstance(rate, bool) or not isinstance(rate, Real) or not 0 < float(rate) < math.inf:
        raise SettingsError(f"`rate={rate!r}` is not valid: give a positive sample rate in Hz")
    return float(rate)


def stretches(flags: np.ndarray) -> np.ndarray:
    """Return the start and the exclusive stop of each run of true values, one run in each row."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
