"""The nodes that paths run through: modes and faint peaks, with the evidence that each gives.

Frequencies are in bins, and times in window lengths.
"""

import math

import numpy as np

from poletrack._numba import Indices, kernel, lean_kernel
from poletrack.estimate.search import FAINT_PEAK, faint_errors
from poletrack.stream.linking._course import Rules

NODE = np.dtype(
    [
        ("peak", FAINT_PEAK),  # Of a mode, this has only the window.
        ("tracklet", "<i8"),  # the number that the linker gave a mode, or -1 for a faint peak
        ("frequency", "<f8"),
        ("variance", "<f4"),
        ("slope", "<f4"),
        ("slope_variance", "<f4"),
        ("evidence", "<f4"),  # its log likelihood ratio, if it is right where a path expects it,
        ("first_evidence", "<f4"),  # and if it starts one
        ("run", "<i4"),  # the windows in a row that its tracklet has lasted
        ("is_free", "?"),  # whether a path may take it
        ("is_promising", "?"),  # whether it is on one that may yet be confirmed,
        ("is_spent", "?"),  # or has been given up
        ("is_released", "?"),
    ]
)

_SWEEP_COST = 0.9
"""A faint peak that sweeps starts a path with so much less, since noise has a choice of sweeps."""
_BESIDE, _SIDEBAND = 4.0, 6.0
"""A mode within so many bins of a louder one may be a sideband. It counts as having this height."""
_UNLINKED = 8.0
"""The most height that a mode adds to a path which it does not follow closely. A hump of noise
gives loud modes in every window, but they jump about."""
_BRIEF, _LOUD = 8.0, 50.0
"""A mode that changes by so many nepers in a window needs no other row from this height, 20 dB."""
_UNMISTAKABLE = 1e4
"""A steadier one must be louder, since its neighbours should show it: up to this height, 43 dB."""
_JITTER, _SLOPE_JITTER = 0.1, 0.5
"""The bins by which a line's frequency and slope stray from a smooth course."""


@kernel
def with_new(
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
        node.is_free = node.is_promising = node.is_spent = node.is_released = False
        if f == len(faint) or (m < len(modes) and modes[m].window <= faint[f].window):
            mode = modes[m]
            _clear(node.peak)
            node.peak.window, node.tracklet, m = mode.window, tracklets[m], m + 1
            node.run = 1 + _run_before(longer[:j], mode.window, node.tracklet)
            slope_std = mode.chirp_rate_std * (1 if mode.chirp_rate else 3)
            _place(node, mode.frequency, mode.frequency_std, mode.chirp_rate, slope_std, length)
            _weigh(node, _mode_evidence(modes, m - 1, length, is_complex, rules))
            if node.run == 1:  # The linker found no line that it continues.
                node.evidence -= max(node.first_evidence - _evidence(_UNLINKED), 0.0)
        else:
            peak = faint[f]
            node.peak, node.tracklet, node.run, f = peak, -1, 0, f + 1
            std, slope_std = faint_errors(peak)
            _place(node, peak.frequency, std, peak.chirp_rate, slope_std, length)
            _weigh(node, _evidence(peak.height))
    return longer


@lean_kernel
def _clear(peak: np.record) -> None:
    """Keep leftovers of memory out of a saved state."""
    peak.frequency = peak.amplitude = peak.phase = peak.damping = peak.chirp_rate = 0.0
    peak.height, peak.count = 0.0, 0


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
    nepers = _BRIEF if rules.hop > 0.5 else abs(mode.damping) * length
    needed = min(_LOUD * (_BRIEF / min(max(nepers, 1.0), _BRIEF)) ** 3, _UNMISTAKABLE)
    is_thump = abs(mode.damping) > math.pi * abs(mode.frequency)  # Low noise is full of those.
    if height > (_UNMISTAKABLE if is_thump else needed):
        return rules.threshold + 1
    return min(_evidence(height), 0.7 * rules.threshold)


@lean_kernel
def _weigh(node: np.record, evidence: float) -> None:
    node.evidence = evidence - math.log(2 * math.pi * node.variance) / 2
    node.first_evidence = evidence - _SWEEP_COST * (node.slope != 0 and node.tracklet < 0)
