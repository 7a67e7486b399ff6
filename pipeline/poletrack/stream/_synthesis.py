"""From modes or tracks back to samples."""

import numpy as np
from numpy.typing import ArrayLike

from poletrack._errors import InputError

_NEEDED = ("time", "frequency", "damping", "amplitude", "phase", "chirp_rate")
_OVERSHOOT = 2.0
"""A row of a track grows to at most this times its amplitude, unless the next row is larger."""


def synthesize(table: np.ndarray, times: ArrayLike, *, is_complex: bool = False) -> np.ndarray:
    """Return the sum of the modes or tracks in `table` at `times`.

    Choose rows to denoise a signal, or subtract the result to take a line out of it.

    Parameters
    ----------
    table
        Rows of `find_modes`, each of which holds at all times, or rows of one stream from
        `analyze`. Along a track each row fades into the next. A track fades in and out over one
        hop, except at the table's first and last time, where it holds for a hop.
    times
        Rising seconds on the table's clock, such as ``np.arange(len(samples)) / rate``.
    is_complex
        Whether the modes came from complex samples.
    """
    names = getattr(getattr(table, "dtype", None), "names", None) or ()
    if missing := [name for name in _NEEDED if name not in names]:
        raise InputError(f"the table has no {missing[0]!r}: pass rows of find_modes or analyze")
    table, times = np.atleast_1d(table), np.asarray(times)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.all(times[1:] >= times[:-1]):
        raise InputError("times must be a rising sequence of seconds, such as arange(count) / rate")
    if "stream" in names and len(np.unique(table["stream"])) > 1:
        raise InputError("the table has several streams: choose the rows of one")

    total = np.zeros(len(times), np.complex128)
    centres = np.unique(table["time"])
    if "track" not in names or len(centres) < 2:
        for row in table:
            total += _waveform(row, times)
    else:
        hop = np.diff(centres).min()
        table = table[np.lexsort((table["time"], table["track"]))]
        joined = np.r_[False, _continues(table[:-1], table[1:], hop), False]
        for k, row in enumerate(table):
            before, after = (
                (table[k - 1] if joined[k] else None),
                (table[k + 1] if joined[k + 1] else None),
            )
            start = row["time"] - hop if before is None else before["time"]
            stop = row["time"] + hop if after is None else after["time"]
            span = slice(*np.searchsorted(times, (start, stop)))
            ends = (row["time"] == centres[0], 1, row["time"] == centres[-1])
            weight = np.interp(times[span], (start, row["time"], stop), ends)
            beside = (other["amplitude"] for other in (before, after) if other is not None)
            most = max(_OVERSHOOT * row["amplitude"], 0.0, *beside)
            total[span] += weight * _waveform(row, times[span], most)
    return total if is_complex else total.real.copy()


def _continues(rows: np.ndarray, later: np.ndarray, hop: float) -> np.ndarray:
    """Whether each row fades into the later one: in the next window, or in phase after a miss."""
    half = (later["time"] - rows["time"]) / 2
    lag = _phase(rows, half) - _phase(later, -half)
    return (rows["track"] == later["track"]) & ((half < 0.75 * hop) | (np.cos(lag) > 0.9))


def _phase(row: np.ndarray | np.void, u: np.ndarray) -> np.ndarray:
    return row["phase"] + 2 * np.pi * row["frequency"] * u + np.pi * row["chirp_rate"] * u**2


def _waveform(row: np.void, times: np.ndarray, most: float = np.inf) -> np.ndarray:
    if row["amplitude"] == 0:
        return np.zeros(len(times))
    u = times - row["time"]
    envelope = np.minimum(np.log(row["amplitude"]) - row["damping"] * u, np.log(most))
    return np.exp(envelope + 1j * _phase(row, u))
