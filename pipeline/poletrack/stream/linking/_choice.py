"""Which of a window's rows to report: close modes, or the one line that they may be.

In one window a line that swells or wanders looks like a pair of steady modes, or like a mode with
sidebands. Across windows a true pair stays put, and they do not.
"""

import numpy as np

from poletrack._numba import kernel, lean_kernel
from poletrack.estimate.search import MERGED, keep_strongest
from poletrack.stream.linking._motion import ESTABLISHED, position

_PROOF = 2.0
"""Window lengths for which close modes must stay put, to take the place of one established line."""
_STAYS_PUT = 0.02
"""Bins, beyond four standard deviations."""
_BESIDE = 0.5
"""Bins within which a track counts as being at a mode."""


@kernel
def choose_rows(
    states: np.ndarray, modes: np.ndarray, window: int, hop: float, length: int, most: int
) -> np.ndarray:
    """Mark the rows of one window to report: at `most` so many, the strongest."""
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
    """Whether just one established track is at a group of modes, and they have yet to stay put."""
    low = high = -1
    for j in range(len(modes)):
        if j != merged and modes[j].group == modes[merged].group:
            low, high = j if low < 0 else low, j
    if low == high:  # The rest of the group are drift, or lie outside the band.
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
