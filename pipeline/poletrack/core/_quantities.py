"""Conversion of astropy quantities and time deltas to plain numbers, without importing astropy."""

from datetime import timedelta
from typing import Any

import numpy as np

from poletrack.core._errors import SettingsError


def in_unit(value: Any, unit: str) -> Any:
    """Convert an astropy quantity, a time delta or a sequence of them to numbers in `unit`.

    Any other value is returned unchanged.
    """
    if isinstance(value, tuple | list):
        converted = [in_unit(one, unit) for one in value]
        return value if all(a is b for a, b in zip(converted, value, strict=True)) else converted
    if unit == "s" and isinstance(value, timedelta):
        return value.total_seconds()
    if unit == "s" and isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if not hasattr(value, "to_value"):
        return value
    try:
        return np.asarray(value.to_value(unit)).tolist()
    except (TypeError, ValueError):
        raise SettingsError(
            f"{value} has the wrong unit: give one that converts to {unit}"
        ) from None
