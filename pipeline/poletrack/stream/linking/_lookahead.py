"""Let rows wait while evidence gathers along their tracks."""

import math

import numpy as np

from poletrack._numba import Indices, kernel, lean_kernel
from poletrack.core import Resumable
from poletrack.core.settings import Plan
from poletrack.core.tables import stacked
from poletrack.estimate import SOLVED_MODE
from poletrack.estimate.search import describe_faint, faint_errors, keep_strongest
from poletrack.stream.linking._confirm import confirm
from poletrack.stream.linking._paths import NODE, PATH, Rules

_DECISIONS = 3
"""In one lookahead. So a row is decided with between two thirds of it and all of it in view."""
_INDEPENDENT = 2 / 3
"""The window lengths for which a peak of noise lasts: the integral of its squared correlation."""
_ROWS_A_TRACK = 20
"""The rows that the threshold allows for in a false track, with a margin for real noise."""
_SWEEP_COST = 0.9
"""A faint peak that sweeps starts a path with so much less, since noise has six sweeps to choose from."""
_BESIDE, _SIDEBAND = 4.0, 6.0
"""A mode within so many bins of a louder one may be a sideband. It counts as having this height."""
_BRIEF = 8.0
"""The nepers in a window from which a mode is brief."""
_LOUD, _UNMISTAKABLE = 50.0, 1e4
"""The heights from which a brief mode, and any mode, needs no other row: 20 and 43 dB."""
_JITTER, _SLOPE_JITTER = 0.1, 0.5
"""The bins by which a line's frequency and slope stray from a smooth course."""

Released = tuple[np.ndarray, Indices, int]
"""The modes that are due, their tracks, and the number of the next track."""


class Lookahead(Resumable):
    """Hold the modes and faint peaks of the latest windows, and release those that tracks confirm.

    Decisions fall on fixed windows, so they do not depend on how the windows are batched.
    """

    _STATE = ("next_tracklet", "settled", "_last", "_nodes", "_modes", "_carried")

    def __init__(self, plan: Plan) -> None:
        self.next_tracklet = 0
        self.settled = self._last = -1
        """The last window whose rows have been given, and the last that has come."""
        self._plan, self._depth = plan, plan.lookahead // plan.hop
        self._stride = max(self._depth // _DECISIONS, 1)
        self._nodes, self._carried = np.zeros(0, NODE), np.zeros(0, PATH)
        self._modes = np.zeros(0, SOLVED_MODE)  # one for each node that has a tracklet
        hop, band = plan.hop / plan.window, plan.analysis.band
        bins = (
            (band[1] - band[0]) * plan.window / plan.stream.rate
            if band
            else plan.length / (1 if plan.is_complex else 2)
        )
        threshold = math.log(_ROWS_A_TRACK * max(bins, 16) / plan.analysis.false_alarm)
        patience = max(2 * self._depth, math.ceil(4 / hop))
        self._rules = Rules(hop, min(hop / _INDEPENDENT, 1.0), threshold, patience)

    @property
    def is_waiting(self) -> bool:
        return self.settled < self._last

    def push(
        self,
        modes: np.ndarray,
        tracklets: Indices,
        faint: np.ndarray,
        first: int,
        last: int,
        next_track: int,
    ) -> Released:
        """Take the windows from `first` to `last`."""
        plan, stride = self._plan, self._stride
        self._nodes = _with_new(
            self._nodes, modes, tracklets, faint, plan.length, plan.is_complex, self._rules
        )
        if len(modes):
            self._modes = stacked([self._modes, modes])
        before, self._last = max(self._last, first - 1) if not self.is_waiting else self._last, last
        first = (before // stride + 1) * stride
        return self._decide(first, max(self._depth - stride + 1, 0), next_track)

    def flush(self, next_track: int) -> Released:
        """Decide on all that has waited, since no window follows for now."""
        return self._decide(self._last, 0, next_track)

    def _decide(self, first: int, lag: int, next_track: int) -> Released:
        if first > self._last:
            return self._modes[:0], np.empty(0, np.int64), next_track
        plan, times = self._plan, (first, self._last, self._stride, lag)
        rows, tracks, self._nodes, self._modes, self._carried, next_track = _decide_in_turn(
            self._nodes,
            self._modes,
            self._carried,
            next_track,
            *times,
            self._rules,
            plan.is_complex,
            plan.analysis.max_modes or 2**31,
        )
        self.settled = max(self._last - (self._last - first) % self._stride - lag, self.settled)
        return rows, tracks, next_track


@kernel
def _with_new(
    nodes: np.ndarray,
    modes: np.ndarray,
    tracklets: Indices,
    faint: np.ndarray,
    length: int,
    is_complex: bool,
    rules: Rules,
) -> np.ndarray:
    """Return the nodes with those of further windows. In each, the modes come before the peaks."""
    longer = np.empty(len(nodes) + len(modes) + len(faint), NODE)
    for j in range(len(nodes)):
        longer[j] = nodes[j]
    m = f = 0
    for j in range(len(nodes), len(longer)):
        node = longer[j]
        node.is_promising = node.is_spent = node.is_released = False
        if f == len(faint) or (m < len(modes) and modes[m].window <= faint[f].window):
            mode = modes[m]
            node.peak.window, node.tracklet, m = mode.window, tracklets[m], m + 1
            node.run = 1 + _run_before(longer[:j], mode.window, node.tracklet)
            slope_std = mode.chirp_rate_std * (1 if mode.chirp_rate else 3)
            _place(node, mode.frequency, mode.frequency_std, mode.chirp_rate, slope_std, length)
            _weigh(node, _mode_evidence(modes, m - 1, length, is_complex, rules))
        else:
            peak = faint[f]
            node.peak, node.tracklet, node.run, f = peak, -1, 0, f + 1
            std, slope_std = faint_errors(peak)
            _place(node, peak.frequency, std, peak.chirp_rate, slope_std, length)
            _weigh(node, _evidence(peak.height))
    return longer


@lean_kernel
def _run_before(nodes: np.ndarray, window: int, tracklet: int) -> int:
    for j in range(len(nodes) - 1, -1, -1):
        if nodes[j].peak.window < window - 1:
            break
        if nodes[j].tracklet == tracklet:
            return nodes[j].run
    return 0


@lean_kernel
def _is_beside_louder(modes: np.ndarray, own: int, length: int) -> bool:
    mode = modes[own]
    for step in (-1, 1):
        j = own + step
        while 0 <= j < len(modes) and modes[j].window == mode.window:
            bins = abs(modes[j].frequency - mode.frequency) * length
            if bins > _BESIDE:
                break
            if modes[j].snr_db > mode.snr_db:
                return True
            j += step
    return False


@lean_kernel
def _place(
    node: np.record, frequency: float, std: float, chirp_rate: float, rate_std: float, length: int
) -> None:
    node.frequency, node.variance = frequency * length, min(std * length, 2.0) ** 2 + _JITTER**2
    node.slope = chirp_rate * length**2
    node.slope_variance = min(rate_std * length**2, 3.0) ** 2 + _SLOPE_JITTER**2


@lean_kernel
def _evidence(height: float) -> float:
    """Return the log likelihood ratio of a peak of this height, over the peaks in a bin of noise.

    Up to a height of 5, it is close to that of a line of 8 dB in Gaussian noise. Beyond, it grows
    far more slowly: real noise has heavier tails, and its high peaks show in the next window too.
    """
    logarithm = math.log(height)
    return min(2.2 * logarithm - 1.3, 1.3 * logarithm + 0.7)


@lean_kernel
def _mode_evidence(
    modes: np.ndarray, own: int, length: int, is_complex: bool, rules: Rules
) -> float:
    """A steady mode needs another window to confirm it. A brief one may show in only one."""
    mode = modes[own]
    height = 10 ** (min(mode.snr_db, 300.0) / 10) / (1 if is_complex else 2)
    if _is_beside_louder(modes, own, length):
        return _evidence(min(height, _SIDEBAND))
    is_brief = mode.stop - mode.start < length or abs(mode.damping) * length > _BRIEF
    if height > (_LOUD if is_brief or rules.hop > 0.5 else _UNMISTAKABLE):
        return rules.threshold + 1
    return min(_evidence(height), 0.7 * rules.threshold)


@lean_kernel
def _weigh(node: np.record, evidence: float) -> None:
    node.evidence = evidence - math.log(2 * math.pi * node.variance) / 2
    node.first_evidence = evidence - _SWEEP_COST * (node.slope != 0 and node.tracklet < 0)


@kernel
def _decide_in_turn(
    nodes: np.ndarray,
    modes: np.ndarray,
    carried: np.ndarray,
    next_track: int,
    first: int,
    last: int,
    stride: int,
    lag: int,
    rules: Rules,
    is_complex: bool,
    most: int,
) -> tuple[np.ndarray, Indices, np.ndarray, np.ndarray, np.ndarray, int]:
    """Decide at each `stride`-th window from `first` to `last`, on all but the latest `lag`.

    Returns the modes that are due and their tracks, and then what the first arguments have become.
    """
    tracks = np.empty(len(nodes), np.int64)
    for j in range(len(nodes)):
        tracks[j] = -1
    start = stop = waiting = _first_waiting(nodes, 0)
    for now in range(first, last + 1, stride):
        if start == len(nodes):
            break
        if nodes[start].peak.window <= now - lag:
            while stop < len(nodes) and nodes[stop].peak.window <= now:
                stop += 1
            carried, next_track = confirm(
                carried, nodes[start:stop], tracks[start:stop], now - lag, next_track, rules
            )
            start = _first_waiting(nodes, start)

    rows, numbers, used = np.empty(start - waiting + 1, SOLVED_MODE), tracks[:start], 0
    kept = strong = 0
    for j in range(len(nodes)):
        node = nodes[j]
        is_mode = node.tracklet >= 0 and j >= waiting
        if tracks[j] >= 0:
            if is_mode:
                rows[used] = modes[strong]
            else:
                describe_faint(rows[used], node.peak, is_complex)
            numbers[used], used = tracks[j], used + 1
        strong += is_mode and node.is_released
        if (
            (node.tracklet >= 0 and node.peak.window == last)
            if node.is_released
            else not node.is_spent
        ):
            nodes[kept], kept = node, kept + 1
    used = _arrange(rows, numbers[:used], most)
    return rows[:used], numbers[:used], nodes[:kept], modes[strong:], carried, next_track


@lean_kernel
def _first_waiting(nodes: np.ndarray, start: int) -> int:
    while start < len(nodes) and (nodes[start].is_released or nodes[start].is_spent):
        start += 1
    return start


@kernel
def _arrange(rows: np.ndarray, tracks: Indices, most: int) -> int:
    """Sort each window's rows by frequency, keep at `most` so many, and count them all.

    `rows` needs room for one more.
    """
    spare, chosen, start, used = len(tracks), np.empty(len(tracks), np.bool_), 0, 0
    for j in range(len(tracks)):
        place, track, rows[spare], chosen[j] = j, tracks[j], rows[j], True
        while place > start and rows[place - 1].frequency > rows[spare].frequency:
            rows[place], tracks[place] = rows[place - 1], tracks[place - 1]
            place -= 1
        rows[place], tracks[place] = rows[spare], track
        if j + 1 == len(tracks) or rows[j + 1].window != rows[j].window:
            keep_strongest(rows[start : j + 1], chosen[start : j + 1], most)
            start = j + 1
    for j in range(len(tracks)):
        rows[used], tracks[used] = rows[j], tracks[j]
        used += chosen[j]
    return used
