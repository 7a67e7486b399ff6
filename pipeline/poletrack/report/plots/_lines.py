"""Selection of the tracks that a plot highlights, and smoothing of their damping.

A *line* is one track, or several tracks that follow each other at the same frequency, as the
ring-downs of one mode do. A line has one colour and one entry in the legend. Its *weight* measures
how long and strong it is. The tracks that belong to no highlighted line are *strays*.
"""

from typing import NamedTuple

import numpy as np

from poletrack.report import robust_means

_MOST_GROUPED = 3000
"""The maximum number of tracks that are grouped into lines, which bounds the time taken."""
_LEAST_WEIGHT = 0.01
"""The minimum weight of a highlighted line, as a fraction of the most prominent line's weight."""

_STRAY_ROWS, _STRAY_DB = 3, 22.0
"""A track is treated as noise if it has fewer rows than `_STRAY_ROWS` and its SNR stays below
`_STRAY_DB` dB.
"""

_LASTING = 12
"""The number of rows from which a track is too long to be noise, and so gets more weight even if
its rows are faint.
"""

_POINTS = 24
"""The approximate number of points in a smoothed curve of damping."""


class DrawnLine(NamedTuple):
    """One or more tracks at the same frequency, which are drawn in one colour."""

    tracks: list[np.ndarray]
    rows: np.ndarray
    """The rows of all the line's tracks, sorted by time."""
    weight: float


class Smoothed(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    stds: np.ndarray


def lines_and_strays(
    rows: np.ndarray, resolution: float, most: int, *, is_brief: bool
) -> tuple[list[DrawnLine], list[np.ndarray]]:
    """Group the tracks by frequency into lines, and return the main lines and the other tracks.

    At most `most` lines are returned, the most prominent first. `resolution` is the width of an FFT
    bin in Hz. Short, weak tracks are treated as noise, unless `is_brief` says that the recording
    itself is short.
    """
    rows = rows[np.argsort(rows["track"], kind="stable")]
    tracks = np.split(rows, np.flatnonzero(np.diff(rows["track"])) + 1) if len(rows) else []
    tracks.sort(key=_weight, reverse=True)
    groups = sorted(_grouped(tracks[:_MOST_GROUPED], resolution), key=_total, reverse=True)
    lines = [
        DrawnLine(group, np.sort(np.concatenate(group), order="time"), _total(group))
        for group in groups[:most]
        if _total(group) > _LEAST_WEIGHT * _total(groups[0])
        and (is_brief or not all(map(_is_like_noise, group)))
    ]
    drawn = {id(track) for line in lines for track in line.tracks}
    return lines, [track for track in tracks if id(track) not in drawn]


def smoothed_damping(rows: np.ndarray, overlap: float, pause: float) -> Smoothed:
    """Return the damping against time, as robust means of about two dozen groups of rows.

    NaN is inserted to break the curve wherever no row comes for more than `pause` seconds. Every
    `overlap` rows count as one independent estimate.
    """
    time = rows["time"]
    firsts = np.r_[0, np.flatnonzero(np.diff(time) > pause) + 1]
    size = max(len(rows) / _POINTS, 1)
    starts = np.concatenate(
        [
            np.linspace(first, stop, max(round((stop - first) / size), 1), endpoint=False)
            for first, stop in zip(firsts, np.r_[firsts[1:], len(rows)], strict=True)
        ]
    ).astype(int)
    means, stds = robust_means(rows["damping"], rows["damping_std"], starts, overlap)
    times = np.add.reduceat(time - time[0], starts) / np.diff(starts, append=len(rows)) + time[0]
    breaks = starts.searchsorted(firsts[1:])
    return Smoothed(*(np.insert(values, breaks, np.nan) for values in (times, means, stds)))


def _grouped(tracks: list[np.ndarray], resolution: float) -> list[list[np.ndarray]]:
    groups: list[list[np.ndarray]] = []
    centres: list[float] = []
    taken: list[set[float]] = []
    for track in tracks:
        low, centre, high = np.percentile(track["frequency"], [10, 50, 90])
        is_steady, times = high - low < 2 * resolution, set(track["time"].tolist())
        near = np.flatnonzero((abs(np.array(centres) - centre) < resolution / 2) & is_steady)
        # Tracks that overlap in time are two close modes, so they are kept in separate groups.
        k = next((k for k in near if 4 * len(times & taken[k]) <= len(times)), len(groups))
        if k == len(groups):
            groups.append([])
            centres.append(centre if is_steady else np.nan)
            taken.append(set())
        groups[k].append(track)
        taken[k] |= times
    return groups


def _is_like_noise(track: np.ndarray) -> bool:
    return len(track) < _STRAY_ROWS and track["snr_db"].max() < _STRAY_DB


def _weight(track: np.ndarray) -> float:
    """Return a track's prominence, which grows with its length and its SNR.

    Rows of noise have an SNR near 16 dB, and add little.
    """
    least = 1 if len(track) < _LASTING else 6
    return float((np.maximum(track["snr_db"] - 12, least) ** 2).sum())


def _total(tracks: list[np.ndarray]) -> float:
    return sum(map(_weight, tracks))
