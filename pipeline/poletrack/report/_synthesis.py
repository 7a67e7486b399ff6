"""From modes or tracks back to samples."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poletrack.core import InputError, SettingsError, in_unit
from poletrack.core.settings import Plan, seconds

_WAVE = np.dtype(
    [(name, float) for name in ("time", "frequency", "damping", "amplitude", "phase", "chirp_rate")]
)
_MOST_MISSED = 2
"""Windows without a row that a track is carried across. Over more, it may have paused."""

_OVERSHOOT = 2.0
"""A row of a track grows to at most this times its amplitude, unless the next row is larger."""


def synthesize(
    table: Any, times: ArrayLike, *, is_complex: bool = False, hop: float | str | None = None
) -> np.ndarray:
    """Return the sum of the modes or tracks in `table` at `times`.

    Choose rows to denoise a signal, or subtract the result to take a line out of it.

    Parameters
    ----------
    table
        A structured array or a DataFrame. Rows of `find_modes` each hold at all times. Rows of one
        stream's tracks each fade into the next. A track fades in and out over one hop, except at
        the table's first and last time, where it holds for a hop. It never exceeds twice the
        amplitude of its rows.
    times
        Rising seconds on the table's clock, such as ``np.arange(len(samples)) / rate``.
    is_complex
        Whether the modes came from complex samples.
    hop
        The seconds from one window to the next. By default, the least between two rows.

    Returns
    -------
    numpy.ndarray
        A sample for each time.

    Examples
    --------
    >>> t = np.arange(100) / 100
    >>> samples = np.exp(-2 * t) * np.sin(2 * np.pi * 11 * t)
    >>> np.allclose(poletrack.synthesize(poletrack.find_modes(samples, 100), t), samples)
    True
    """
    rows, tracks = _checked(table)
    times = np.asarray(in_unit(times, "s"))
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not np.all(times[1:] >= times[:-1]):
        raise InputError("times must be a rising sequence of seconds, such as arange(count) / rate")
    if tracks is None:
        total = sum((_waveform(row, times) for row in rows), np.zeros(len(times), complex))
    else:
        try:
            step = (
                np.diff(np.unique(rows["time"])).min(initial=np.inf)
                if hop is None
                else seconds(hop)
            )
        except ValueError as error:
            raise SettingsError(f"`hop={hop!r}` is not valid: {error}") from None
        total = _Tracks(rows, tracks, step).at(times)
    return total if is_complex else total.real.copy()


class Synthesis:
    """The sum of a stream's tracks at its own samples, to be taken in blocks.

    For one channel of a joint stream, `amplitudes` is its column of the shapes.
    """

    def __init__(self, plan: Plan, rows: np.ndarray, amplitudes: np.ndarray | None = None) -> None:
        self._rate, self._is_complex = plan.stream.rate, plan.stream.is_complex
        waves, hop = _checked(rows)[0], plan.hop / self._rate
        if amplitudes is not None:
            known = np.nan_to_num(amplitudes)
            waves["amplitude"], waves["phase"] = abs(known), np.angle(known)
        # Phases need more digits of time than a GPS clock leaves.
        windows = np.rint((rows["time"] - plan.time(0)) / hop).astype(np.int64)
        waves["time"] = plan.centre(windows) / self._rate
        self._tracks = _Tracks(waves, rows["track"], hop)

    def samples(self, start: int, stop: int) -> np.ndarray:
        total = self._tracks.at(np.arange(start, stop) / self._rate)
        return total if self._is_complex else total.real


class _Tracks:
    """Each row's wave under a triangle that reaches to its neighbours, or else for a `hop`."""

    def __init__(self, rows: np.ndarray, tracks: np.ndarray, hop: float) -> None:
        order = np.lexsort((rows["time"], tracks))
        self._rows = rows = rows[order]
        tracks = tracks[order]
        time, size = rows["time"], abs(rows["amplitude"])
        joins = (tracks[:-1] == tracks[1:]) & _continues(rows[:-1], rows[1:], hop)
        has_earlier, has_later = np.r_[False, joins][: len(rows)], np.r_[joins, False][: len(rows)]
        self._starts = np.where(has_earlier, np.roll(time, 1), time - hop)
        self._stops = np.where(has_later, np.roll(time, -1), time + hop)
        self._first, self._last = time.min(initial=np.inf), time.max(initial=-np.inf)
        beside = np.maximum(np.roll(size, 1) * has_earlier, np.roll(size, -1) * has_later)
        self._peaks = np.maximum(_OVERSHOOT * size, beside)

    def at(self, times: np.ndarray) -> np.ndarray:
        total = np.zeros(len(times), np.complex128)
        begins, ends = times.searchsorted(self._starts), times.searchsorted(self._stops)
        for k in np.flatnonzero(ends > begins):
            row, span = self._rows[k], slice(begins[k], ends[k])
            knots = (self._starts[k], row["time"], self._stops[k])
            heights = (row["time"] == self._first, 1, row["time"] == self._last)
            weights = 1 if all(heights) else np.interp(times[span], knots, heights)
            total[span] += weights * _waveform(row, times[span], self._peaks[k])
        return total


def _checked(table: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The `_WAVE` of each row, and the tracks if it has that column."""
    names = getattr(getattr(table, "dtype", None), "names", None) or ()
    names = list(table.keys()) if hasattr(table, "keys") else names
    if missing := [name for name in _WAVE.names or () if name not in names]:
        raise InputError(f"the table has no {missing[0]!r}: pass rows of find_modes or analyze")
    if "stream" in names and len(np.unique(np.asarray(table["stream"]))) > 1:
        raise InputError("the table has several streams: choose the rows of one")
    rows = np.empty(np.size(table["time"]), _WAVE)
    for name in _WAVE.names or ():
        try:
            rows[name] = table[name]
        except (TypeError, ValueError):
            rows[name] = np.nan
        if not np.isfinite(rows[name]).all():
            raise InputError(f"the table's {name!r} is not a finite number in every row: mend it")
    return rows, np.resize(np.asarray(table["track"]), len(rows)) if "track" in names else None


def _continues(rows: np.ndarray, later: np.ndarray, hop: float) -> np.ndarray:
    """Whether each row fades into the later one: in the next window, or in phase soon after."""
    half = (later["time"] - rows["time"]) / 2
    lag = _phase(rows, half) - _phase(later, -half)
    return (half < 0.75 * hop) | ((np.cos(lag) > 0.9) & (2 * half < (_MOST_MISSED + 1.5) * hop))


def _phase(row: np.ndarray | np.void, u: np.ndarray) -> np.ndarray:
    return row["phase"] + 2 * np.pi * row["frequency"] * u + np.pi * row["chirp_rate"] * u**2


def _waveform(row: np.void, times: np.ndarray, peak: float | None = None) -> np.ndarray:
    """An envelope that reaches its `peak` falls again as it rose: that is where the mode began."""
    if row["amplitude"] == 0:
        return np.zeros(len(times))
    u = times - row["time"]
    nepers = np.log(abs(row["amplitude"])) - row["damping"] * u
    if peak is not None:
        nepers = np.log(peak) - abs(nepers - np.log(peak))
    return np.sign(row["amplitude"]) * np.exp(nepers + 1j * _phase(row, u))


def syntheses(
    plans: Sequence[Plan],
    rows: np.ndarray,
    shapes: np.ndarray | None,
    tracks: Collection[int] | None,
) -> list[Synthesis]:
    """One for each channel of each stream, from its `rows` in those `tracks`, or in all."""
    refuse_ambient(plans)
    if unknown := [
        number for number in (() if tracks is None else tracks) if number not in rows["track"]
    ]:
        raise InputError(f"there is no track {unknown[0]}; `track` with these options lists them")
    found = []
    for plan in plans:
        own = rows["stream"] == plan.stream.name
        own &= True if tracks is None else np.isin(rows["track"], list(tracks))
        columns = [None] if shapes is None else shapes[own, : plan.stream.width].T
        found += [Synthesis(plan, rows[own], column) for column in columns]
    return found


def refuse_ambient(plans: Sequence[Plan]) -> None:
    if any(plan.analysis.ambient for plan in plans):
        raise SettingsError("an ambient mode has no phase to make samples from: drop `ambient`")
