"""Reconstruction of a signal's samples from its modes or tracks."""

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
"""The maximum number of consecutive windows without a row across which a track is interpolated.
Over a longer break, the oscillation may really have paused.
"""

_OVERSHOOT = 2.0
"""The maximum of a row's extrapolated envelope, as a multiple of the row's amplitude. If a
neighbouring row of the track has a still larger amplitude, that is the maximum instead.
"""


def synthesize(
    table: Any, times: ArrayLike, *, is_complex: bool = False, hop: float | str | None = None
) -> np.ndarray:
    """Return the sum of the modes or tracks in `table` at `times`.

    To denoise a signal, pass only the rows that you want to keep. To remove a spectral line, pass
    its rows and subtract the result from the signal.

    Parameters
    ----------
    table
        A structured array or a DataFrame, with the rows of `find_modes` or of one stream's tracks.
        Each row of `find_modes` is evaluated at all the times. Each row of a track is cross-faded
        into the next. A track fades in and out over one hop, except at the table's first and last
        time, where it continues for one hop without fading. A track's envelope never exceeds twice
        the amplitude of its rows.
    times
        The times to evaluate, in seconds and in increasing order, on the same clock as the table's
        ``time`` column. An example is ``np.arange(len(samples)) / rate``.
    is_complex
        Whether the modes came from complex samples. If so, the result is complex.
    hop
        The time from one window to the next, in seconds. The default is the smallest step between
        the distinct times in the table.

    Returns
    -------
    numpy.ndarray
        The value of the signal at each of the `times`.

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
        raise InputError(
            "times must be a sequence of seconds in increasing order, such as arange(count) / rate"
        )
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
    """Reconstruct a stream's samples from the `rows` of its tracks, one block at a time.

    To reconstruct one channel of a joint stream, pass that channel's column of the mode shapes as
    `amplitudes`.
    """

    def __init__(self, plan: Plan, rows: np.ndarray, amplitudes: np.ndarray | None = None) -> None:
        self._rate, self._is_complex = plan.stream.rate, plan.stream.is_complex
        waves, hop = _checked(rows)[0], plan.hop / self._rate
        if amplitudes is not None:
            known = np.nan_to_num(amplitudes)
            waves["amplitude"], waves["phase"] = abs(known), np.angle(known)
        # Count time from the stream's start: GPS times are rounded too coarsely for phases.
        windows = np.rint((rows["time"] - plan.time(0)) / hop).astype(np.int64)
        waves["time"] = plan.centre(windows) / self._rate
        self._tracks = _Tracks(waves, rows["track"], hop)

    def samples(self, start: int, stop: int) -> np.ndarray:
        total = self._tracks.at(np.arange(start, stop) / self._rate)
        return total if self._is_complex else total.real


class _Tracks:
    """The sum of the waveforms of some tracks' rows, cross-faded with triangular weights.

    A row's weight falls to zero at the neighbouring rows of its track. On a side with no neighbour,
    it falls to zero over `hop` seconds.
    """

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
    """Validate a table of modes, and return its `_WAVE` columns and its track numbers.

    The track numbers are None if the table has no such column.
    """
    names = getattr(getattr(table, "dtype", None), "names", None) or ()
    names = list(table.keys()) if hasattr(table, "keys") else names
    if missing := [name for name in _WAVE.names or () if name not in names]:
        raise InputError(
            f"the table has no {missing[0]!r} column: pass rows from find_modes() or analyze()"
        )
    if "stream" in names and len(np.unique(np.asarray(table["stream"]))) > 1:
        raise InputError("the table has several streams: pass the rows of only one stream")
    rows = np.empty(np.size(table["time"]), _WAVE)
    for name in _WAVE.names or ():
        try:
            rows[name] = table[name]
        except (TypeError, ValueError):
            rows[name] = np.nan
        if not np.isfinite(rows[name]).all():
            raise InputError(
                f"the table's {name!r} is not a finite number in every row: "
                "correct or remove the rows that have other values"
            )
    return rows, np.resize(np.asarray(table["track"]), len(rows)) if "track" in names else None


def _continues(rows: np.ndarray, later: np.ndarray, hop: float) -> np.ndarray:
    """Say for each k whether the waveform of ``rows[k]`` is cross-faded into that of ``later[k]``.

    It is if the later row is in the next window. It also is if at most `_MOST_MISSED` windows lie
    between the two rows and their phases agree.
    """
    half = (later["time"] - rows["time"]) / 2
    lag = _phase(rows, half) - _phase(later, -half)
    return (half < 0.75 * hop) | ((np.cos(lag) > 0.9) & (2 * half < (_MOST_MISSED + 1.5) * hop))


def _phase(row: np.ndarray | np.void, u: np.ndarray) -> np.ndarray:
    return row["phase"] + 2 * np.pi * row["frequency"] * u + np.pi * row["chirp_rate"] * u**2


def _waveform(row: np.void, times: np.ndarray, peak: float | None = None) -> np.ndarray:
    """Return the complex damped sinusoid that one row describes, evaluated at `times`.

    The envelope never exceeds the amplitude `peak`. The time at which it would is taken as the
    mode's onset, and the envelope is mirrored about that time.
    """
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
    """Return a `Synthesis` for each channel of each stream in `plans`.

    Only the rows of the given `tracks` are used, or all rows if `tracks` is None.
    """
    refuse_ambient(plans)
    if unknown := [
        number for number in (() if tracks is None else tracks) if number not in rows["track"]
    ]:
        raise InputError(
            f"there is no track {unknown[0]}: run `track` with the same options to list the tracks"
        )
    found = []
    for plan in plans:
        own = rows["stream"] == plan.stream.name
        own &= True if tracks is None else np.isin(rows["track"], list(tracks))
        columns = [None] if shapes is None else shapes[own, : plan.stream.width].T
        found += [Synthesis(plan, rows[own], column) for column in columns]
    return found


def refuse_ambient(plans: Sequence[Plan]) -> None:
    """Raise `SettingsError` if any plan is ambient, since ambient modes cannot be synthesized."""
    if any(plan.analysis.ambient for plan in plans):
        raise SettingsError(
            "samples cannot be synthesized from ambient modes, which have no phase: "
            "run without `ambient`"
        )
