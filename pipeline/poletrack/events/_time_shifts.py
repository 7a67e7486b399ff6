"""How often bursts of rows would coincide by chance."""

import math
from collections.abc import Sequence

import numpy as np

from poletrack.events._burst import Burst


def chance_rate(histories: Sequence[Sequence[Burst]], tolerance: float) -> tuple[float, bool]:
    """That of a group as loud as the `histories` begin with, and whether it is an upper limit.

    Slide each stream's past round in a circle against the others', in steps of the width within
    which times agree. Every choice of one burst a stream then lines up at exactly one step, so the
    shifts need not be made: it is enough to count the choices that agree in frequency. A group is
    as loud as its weakest burst, so that a glitch in one stream does not make it loud.
    """
    weakest = min(past[0].event.snr_db for past in histories)
    bands = [
        np.array([old.band for old in past if old.event.snr_db >= weakest]) for past in histories
    ]
    spans = [max(sum(old.observed for old in past), 2 * tolerance) for past in histories]
    width, count = len(spans) * tolerance ** (len(spans) - 1), _overlapping(bands)
    return count * width / math.prod(spans), count == 1


def _overlapping(bands: list[np.ndarray]) -> float:
    """The number of ways to choose a (low, high) row of each array so that all of them overlap."""
    # Such a choice has a highest low edge: all its bands cover that, and not all begin below it.
    edges = np.unique(np.concatenate(bands)[:, 0])
    covering, begun_below = np.ones((2, len(edges)))
    for lows, highs in (np.sort(band, axis=0).T for band in bands):
        ended = highs.searchsorted(edges)
        covering *= lows.searchsorted(edges, "right") - ended
        begun_below *= lows.searchsorted(edges) - ended
    return float((covering - begun_below).sum())
