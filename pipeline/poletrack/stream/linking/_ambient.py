"""Tracks of ambient rows, which have no slope to follow, and errors of several bins.

A mode stays within its own width from one window to the next. A rotor's line moves by a share of
its frequency, and is sometimes mistaken for a mode, so a track remembers which of the two it is.
Frequencies are in FFT bins of a window, and times in window lengths.
"""

import numpy as np

from poletrack.stream.linking._assignment import assign
from poletrack.stream.linking._motion import ESTABLISHED, STATE

PATIENCE = 6
"""The window lengths for which a track may go unseen."""

_MODE_DRIFT, _YOUNG_DRIFT, _LINE_DRIFT = 0.005, 0.03, 0.07
"""The share of its frequency by which a track moves in a window length: that of a mode, of one
that is not yet established, and of a line."""

_GATE, _FARTHEST = 5.0, 0.25
"""A row may continue a track within so many standard deviations and this share of its frequency."""

_MEMORY, _OFTEN = 12, 0.25
"""A track is a line's if its rows were lines for this share of so many window lengths."""

_OTHER_KIND, _LEVEL_DB = 4.0, 5.0
"""The cost of a line's row on a mode's track or the reverse, and the dB that cost 1."""

_GAIN = 0.3
"""An established mode's track moves only this share of the way to a row, which may be a stray."""

_REWARD = 36.0
"""What a link is worth before its costs. An old track's is worth more."""


def link_ambient(
    states: np.ndarray,
    next_track: int,
    modes: np.ndarray,
    hop: float,
    length: int,
    unlikeness: np.ndarray,
) -> tuple[np.ndarray, int, np.ndarray]:
    """Link the rows of one window. Return the states, the next track's number and the rows' tracks.

    The rows on a line's track are marked as lines, by a damping of 0.
    """
    window, frequencies = modes["window"][0], modes["frequency"] * length
    variances = (modes["frequency_std"] * length) ** 2
    widths = modes["damping"] * length / (2 * np.pi)
    old = states[:, None]
    drift = np.where(old["hits"] * min(hop, 1) < ESTABLISHED / 2, _YOUNG_DRIFT, _MODE_DRIFT)
    drift = np.where(old["line_share"] > _OFTEN, _LINE_DRIFT, drift)
    elapsed = (window - old["seen"]) * hop
    spread = old["frequency_variance"] + variances + np.minimum(old["width"], widths) ** 2 / 4
    spread += 0.1 + (drift * old["frequency"]) ** 2 * np.clip(elapsed, 0.5, 2)
    apart = abs(frequencies - old["frequency"])
    misses = apart**2 / spread
    costs = 4 * np.log1p(misses / 4) + np.log(spread / spread.min(initial=np.inf)) + unlikeness
    costs += _OTHER_KIND * abs((widths == 0) - old["line_share"]) + np.minimum(elapsed, 4)
    costs += np.minimum(((modes["snr_db"] - old["snr_db"]) / _LEVEL_DB) ** 2, 4)
    costs -= _REWARD + np.minimum(old["hits"] * hop, _MEMORY / 2)
    is_related = (misses < _GATE**2) & (apart < 1 + _FARTHEST * abs(old["frequency"]))
    owners = assign(np.ascontiguousarray(np.minimum(costs, 0) * is_related))

    begun = np.zeros(np.count_nonzero(owners < 0), STATE)
    begun["track"] = next_track + np.arange(len(begun))
    owners[owners < 0] = len(states) + np.arange(len(begun))
    states = np.concatenate([states, begun])
    own = states[owners]
    own["hits"] += 1
    own["seen"] = own["updated"] = window
    own["frequency_variance"], own["width"] = variances, widths
    weights = np.maximum(1 / own["hits"], min(hop, 1) / _MEMORY)
    own["line_share"] += weights * ((widths == 0) - own["line_share"])
    weights = np.maximum(weights, _GAIN)
    own["snr_db"] += weights * (modes["snr_db"] - own["snr_db"])
    weights[(own["line_share"] > _OFTEN) | (own["hits"] * min(hop, 1) < ESTABLISHED)] = 1
    own["frequency"] += weights * (frequencies - own["frequency"])
    states[owners] = own
    modes["damping"][own["line_share"] > _OFTEN] = 0
    return states, next_track + len(begun), own["track"]
