"""The false-alarm rate of coincidences between bursts made from rows, estimated by time shifts."""

import math
from collections.abc import Sequence

import numpy as np

from poletrack.events._burst import Burst


def chance_rate(histories: Sequence[Sequence[Burst]], tolerance: float) -> tuple[float, bool]:
    """Return the false-alarm rate of a coincidence in Hz, and whether it is only an upper limit.

    `histories` has each stream's bursts, newest first, starting with its burst in the coincidence.
    `tolerance` is the maximum time difference between coincident bursts, in seconds.

    The method of time shifts slides each stream's history cyclically against the others, in steps
    of the coincidence window. Every choice of one burst from each stream lines up at exactly one
    step. So the shifts need not be made: it is enough to count the choices that overlap in
    frequency and are at least as loud as the coincidence. A choice is as loud as its weakest burst,
    so that a glitch in one stream does not make it loud.

    For k streams observed for the times T_i, and a count N that includes the coincidence itself,
    the rate is ``N k tolerance^(k - 1) / prod(T_i)``. It is an upper limit if N is 1.
    """
    weakest = min(past[0].event.snr_db for past in histories)
    bands = [
        np.array([old.band for old in past if old.event.snr_db >= weakest]) for past in histories
    ]
    spans = [max(sum(old.observed for old in past), 2 * tolerance) for past in histories]
    width, count = len(spans) * tolerance ** (len(spans) - 1), _overlapping(bands)
    return count * width / math.prod(spans), count == 1


def _overlapping(bands: list[np.ndarray]) -> float:
    """Count the ways to choose one (low, high) interval from each array so that all overlap."""
    # Count each choice at its highest low edge: all its intervals cover that edge, and at least
    # one of them begins there.
    edges = np.unique(np.concatenate(bands)[:, 0])
    covering, begun_below = np.ones((2, len(edges)))
    for lows, highs in (np.sort(band, axis=0).T for band in bands):
        ended = highs.searchsorted(edges)
        covering *= lows.searchsorted(edges, "right") - ended
        begun_below *= lows.searchsorted(edges) - ended
    return float((covering - begun_below).sum())
