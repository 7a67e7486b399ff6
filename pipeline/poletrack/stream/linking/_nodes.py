"""The *nodes* from which candidate tracks are built: the modes and faint peaks of each window.

A node's *height* is its power divided by the mean noise power at its frequency. Its *evidence* is
the log likelihood ratio of a line against noise. A *tracklet* is the provisional track that the
linker proposes for a mode. Frequencies are in FFT bins of a window, and times are in window
lengths.
"""

import math

import numpy as np

from poletrack._numba import Indices, kernel, lean_kernel
from poletrack.estimate.search import FAINT_PEAK, faint_errors
from poletrack.stream.linking._course import Rules

NODE = np.dtype(
    [
        ("peak", FAINT_PEAK),  # For a mode, only the field "window" is set.
        ("tracklet", "<i8"),  # a mode's provisional track number, or -1 for a faint peak
        ("frequency", "<f8"),
        ("variance", "<f4"),
        ("slope", "<f4"),
        ("slope_variance", "<f4"),
        ("evidence", "<f4"),  # the log likelihood ratio if the node is just where a path predicts
        ("first_evidence", "<f4"),  # the log likelihood ratio if the node starts a path
        ("run", "<i4"),  # the number of consecutive windows that the tracklet has lasted
        ("is_free", "?"),  # whether a path may still use the node
        ("is_promising", "?"),  # whether the node is on a path that may still be confirmed
        ("is_spent", "?"),  # whether the node is a faint peak that has been discarded
        ("is_released", "?"),
    ]
)

_SWEEP_COST = 0.9
"""The evidence that is subtracted when a faint peak with a nonzero chirp rate starts a path.
Several chirp rates are tried, which gives noise more chances to produce such a peak.
"""
_BESIDE, _SIDEBAND = 4.0, 6.0
"""A mode within `_BESIDE` bins of a louder mode may be only its sideband. Its height, which is its
power over the noise power, is therefore capped at `_SIDEBAND`.
"""
_UNLINKED = 8.0
"""The cap on the height (power over noise power) with which a mode extends a path, if the linker
joined it to no mode in the previous window. A hump in the noise spectrum gives loud modes in every
window, but their frequencies jump about, and they must not add up to a track.
"""
_BRIEF, _LOUD = 8.0, 50.0
"""A mode that decays or grows by at least `_BRIEF` nepers in a window is reported without support
from other windows if its height reaches `_LOUD`, which is an SNR of 20 dB. So brief a mode, such as
a click, may appear in only one window.
"""
_UNMISTAKABLE = 1e4
"""The height, an SNR of 43 dB, above which even a steady mode is reported without support from
other windows. The required height rises from `_LOUD` to this value as a mode becomes steadier,
because a real steady mode should also appear in the neighbouring windows.
"""
_JITTER, _SLOPE_JITTER = 0.1, 0.5
"""The standard deviations with which a real line departs from a smooth course: `_JITTER` for its
frequency, in bins, and `_SLOPE_JITTER` for its slope, in bins per window length.
"""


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
    """Return `nodes` followed by new nodes for the `modes` and `faint` peaks of later windows.

    The nodes are ordered by window. Within a window, the modes come before the faint peaks.
    """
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
            if node.run == 1:  # The linker joined this mode to no mode in the previous window.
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
    """Zero a peak's unused fields, so that uninitialised memory never reaches a saved state."""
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
    """Return the log likelihood ratio of a line against noise, for a spectral peak of this height.

    The height is the peak's power over the mean noise power, and the ratio is relative to the
    density of noise peaks per bin. Up to a height of 5, the result is close to the ratio for a line
    of 8 dB in Gaussian noise. Above that it grows far more slowly, because real noise has heavier
    tails, and because a high noise peak also appears in the next, overlapping window.
    """
    logarithm = math.log(height)
    return min(2.2 * logarithm - 1.3, 1.3 * logarithm + 0.7)


@lean_kernel
def _mode_evidence(
    modes: np.ndarray, own: int, length: int, is_complex: bool, rules: Rules
) -> float:
    """Return the evidence, a log likelihood ratio, that ``modes[own]`` is a line and not noise.

    A mode that is loud enough gets more than the threshold for confirming a track, and so needs no
    other window. The SNR required is lower for a brief mode, which may appear in only one window,
    than for a steady mode. Any other mode gets less than the threshold, and needs support from
    another window.
    """
    mode = modes[own]
    height = 10 ** (min(mode.snr_db, 300.0) / 10) / (1 if is_complex else 2)
    if _is_beside_louder(modes, own, length):
        return _evidence(min(height, _SIDEBAND))
    nepers = _BRIEF if rules.hop > 0.5 else abs(mode.damping) * length
    needed = min(_LOUD * (_BRIEF / min(max(nepers, 1.0), _BRIEF)) ** 3, _UNMISTAKABLE)
    # Low-frequency noise often gives such heavily damped modes.
    is_thump = abs(mode.damping) > math.pi * abs(mode.frequency)
    if height > (_UNMISTAKABLE if is_thump else needed):
        return rules.threshold + 1
    return min(_evidence(height), 0.7 * rules.threshold)


@lean_kernel
def _weigh(node: np.record, evidence: float) -> None:
    node.evidence = evidence - math.log(2 * math.pi * node.variance) / 2
    node.first_evidence = evidence - _SWEEP_COST * (node.slope != 0 and node.tracklet < 0)
