"""Link the rows of an ambient analysis into tracks.

Ambient rows have no chirp rate to extrapolate, and their frequencies have errors of several bins. A
row is either a *mode*, a resonance driven by random forces, or a *line*, the undamped tone of a
machine. A mode stays within its own bandwidth from one window to the next. A line moves by a
fraction of its frequency, and is sometimes mistaken for a mode, so each track remembers which of
the two it follows.

Frequencies are in FFT bins of a window, and times are in window lengths.
"""

import numpy as np

from poletrack.stream.linking._assignment import assign
from poletrack.stream.linking._motion import ESTABLISHED, STATE

PATIENCE = 6
"""The maximum number of window lengths for which an ambient track stays open without a row."""

_MODE_DRIFT, _YOUNG_DRIFT, _LINE_DRIFT = 0.005, 0.03, 0.07
"""The expected drift of a track in one window length, as a fraction of its frequency. The three
values are for a mode's track, for a new track, and for the track of a machine's line.
"""

_GATE, _FARTHEST = 5.0, 0.25
"""The limits on how far a row may be from the track that it continues. It must be within `_GATE`
standard deviations, and within one bin plus the fraction `_FARTHEST` of the track's frequency.
"""

_MEMORY, _OFTEN = 12, 0.25
"""A track counts as a machine's line if more than the fraction `_OFTEN` of its rows were lines, in
a running average over `_MEMORY` window lengths.
"""

_OTHER_KIND, _LEVEL_DB = 4.0, 5.0
"""Two terms in the cost of a link. `_OTHER_KIND` is the cost of linking a line's row to a mode's
track, or the reverse. `_LEVEL_DB` is the difference in SNR, in dB, that costs 1.
"""

_GAIN = 0.3
"""The fraction of the way by which an established mode's track moves towards each new row. It is
below 1 because the row may be an outlier.
"""

_REWARD = 36.0
"""The reward that is subtracted from the cost of every link, which is made only if the result is
negative. An older track gets up to ``_MEMORY / 2`` more, so that it is preferred.
"""


def link_ambient(
    states: np.ndarray,
    next_track: int,
    modes: np.ndarray,
    hop: float,
    length: int,
    unlikeness: np.ndarray,
) -> tuple[np.ndarray, int, np.ndarray]:
    """Link the ambient rows `modes` of one window to the tracks in `states`.

    Return the updated states, the next unused track number, and each row's track number. A row
    whose track follows a machine's line has its damping set to 0 in `modes`, which marks it as a
    line. `unlikeness` is an extra cost for each pair of track and row, from their mode shapes.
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
