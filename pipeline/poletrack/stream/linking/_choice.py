"""Decide whether to report a group of close modes separately, or as one modulated line.

Within one window, a line whose amplitude or frequency varies looks like a pair of steady modes, or
like a mode with sidebands. So the solver gives both descriptions: the separate modes, and one
*merged* row. A true pair keeps its frequencies from window to window, and a modulated line's
apparent modes do not.
"""

import numpy as np

from poletrack._numba import kernel, lean_kernel
from poletrack.estimate.search import MERGED, keep_strongest
from poletrack.stream.linking._motion import ESTABLISHED, position

_PROOF = 2.0
"""The number of window lengths for which close modes must keep their frequencies before they
replace the single line that a track has been following.
"""
_STAYS_PUT = 0.02
"""The tolerance within which a mode counts as keeping its frequency: this number of bins, plus four
standard deviations.
"""
_BESIDE = 0.5
"""The margin, in bins, by which a track may lie outside a group of modes and still belong to it."""


@kernel
def choose_rows(
    states: np.ndarray, modes: np.ndarray, window: int, hop: float, length: int, most: int
) -> np.ndarray:
    """Return a mask of the rows of one window that are to be reported.

    Each group of close modes gives either one row for each mode, or one merged row that describes
    them as a modulated line. Of the resulting rows, only the `most` strongest are kept.
    """
    chosen = np.empty(len(modes), np.bool_)
    for j in range(len(modes)):
        chosen[j] = modes[j].kind != MERGED
    for j in range(len(modes)):
        if modes[j].kind == MERGED and _is_one_line(states, modes, j, window, hop, length):
            for i in range(len(modes)):
                if modes[i].group == modes[j].group:
                    chosen[i] = i == j
    keep_strongest(modes, chosen, most)
    return chosen


@lean_kernel
def _is_one_line(
    states: np.ndarray, modes: np.ndarray, merged: int, window: int, hop: float, length: int
) -> bool:
    """Say whether to report the row `merged` instead of the separate modes of its group.

    A group is some close modes of one window, and its merged row describes them as one modulated
    line. The merged row is reported if exactly one established or recently seen track lies at the
    group's frequencies, and the modes have not yet kept their frequencies for `_PROOF` window
    lengths. The modes' frequencies are recorded in that track's state, for comparison in later
    windows.
    """
    low = high = -1
    for j in range(len(modes)):
        if j != merged and modes[j].group == modes[merged].group:
            low, high = j if low < 0 else low, j
    if low == high:  # The group's other modes are drift, or lie outside the band.
        return False
    lowest, highest = modes[low].frequency * length, modes[high].frequency * length
    tracks, owner = 0, 0
    for i in range(len(states)):
        is_live = states[i].hits >= ESTABLISHED or (window - states[i].seen) * hop <= 0.5
        if is_live and lowest - _BESIDE < position(states[i], window, hop) < highest + _BESIDE:
            tracks, owner = tracks + 1, i
    if tracks != 1:
        return False

    state = states[owner]
    stays = (window - state.split_seen) * hop <= max(hop, 1.0)
    for mode, before in ((modes[low], state.split_low), (modes[high], state.split_high)):
        stays &= (
            abs(mode.frequency * length - before) < _STAYS_PUT + 4 * mode.frequency_std * length
        )
    if not stays:
        state.split_since, state.split_low, state.split_high = window, lowest, highest
    state.split_seen = window
    return (window - state.split_since) * hop < _PROOF
