"""Which tracks a picture is about, and their smoothed course.

A *line* is a track, or the tracks that follow each other at one frequency, as the ring-downs of one
mode do. It has one colour and one entry in the legend.
"""

from typing import NamedTuple

import numpy as np

from poletrack.report import robust_means

_MOST_GROUPED = 3000
_LEAST_WEIGHT = 0.01
"""Of the heaviest line's."""

_STRAY_ROWS, _STRAY_DB = 3, 22.0
"""Noise makes tracks that are shorter and weaker than this."""

_LASTING = 12
"""A track of so many rows is no noise, however faint they are."""

_POINTS = 24


class DrawnLine(NamedTuple):
    tracks: list[np.ndarray]
    rows: np.ndarray
    """Those of all its tracks, by time."""
    weight: float


class Smoothed(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    stds: np.ndarray


def lines_and_strays(
    rows: np.ndarray, resolution: float, most: int, *, is_brief: bool
) -> tuple[list[DrawnLine], list[np.ndarray]]:
    """At `most` so many lines, the heaviest first, and the other tracks.

    `resolution` is one bin in Hz. If the recording `is_brief`, a short track is no stray.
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
    """Robust means of about two dozen runs of rows, with NaN where no row comes for a `pause`."""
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
        # Tracks that run at the same time are a close pair.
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
    """More for a long track and a strong one. The rows of noise, near 16 dB, add little."""
    least = 1 if len(track) < _LASTING else 6
    return float((np.maximum(track["snr_db"] - 12, least) ** 2).sum())


def _total(tracks: list[np.ndarray]) -> float:
    return sum(map(_weight, tracks))
