"""The motion model of a track: a Kalman filter, and the cost of linking a mode to the track.

The filter (Kalman, 1960) follows the frequency and its *slope*, the rate of change of the
frequency. It also learns each track's *wander*, the variance of its random steps. A track *coasts*
when it follows its prediction without being updated by a mode.

Frequencies are in FFT bins of a window, and times are in window lengths.
"""

import math

import numpy as np

from poletrack._numba import kernel, lean_kernel

STATE = np.dtype(
    [
        ("track", "<i8"),
        ("seen", "<i8"),  # the last window in which the track had a mode, or crossed another
        ("updated", "<i8"),  # the window of the Kalman filter's last update
        ("hits", "<i8"),  # the number of modes that have updated the filter
        ("frequency", "<f8"),
        ("slope", "<f8"),
        ("frequency_variance", "<f8"),
        ("covariance", "<f8"),
        ("slope_variance", "<f8"),
        ("wander", "<f8"),  # the learnt variance of random frequency steps, per window length
        ("width", "<f8"),  # half the line width
        ("snr_db", "<f8"),
        # The latest group of close modes that was reported as this one line: the first and last
        # window in which the group kept its frequencies, and its lowest and highest frequency.
        ("split_since", "<i8"),
        ("split_seen", "<i8"),
        ("split_low", "<f8"),
        ("split_high", "<f8"),
        ("line_share", "<f8"),  # with `ambient`, the fraction of rows that were a machine's line
    ]
)

_GATE = 4.0
"""The maximum distance, in standard deviations, between a track's prediction and its next mode."""
_SLACK = 0.25
"""The minimum standard deviation of a track's prediction, in bins, even for precise modes."""
_WIDEST, _CURVATURE = 0.35, 0.2
"""The cap on the standard deviation of a track's prediction. It adds in quadrature `_WIDEST` bins,
and the fraction `_CURVATURE` of the distance that the track has moved since its last update.
Without a cap, an uncertain track would link to any spurious mode.
"""
_COASTING = 8
"""The maximum distance, in bins, that a track may move without a mode and still be continued."""
_LEAST_WANDER = 0.01
"""The minimum standard deviation of a track's random drift over one window length, in bins."""
_ACCELERATION, _RELATIVE_ACCELERATION = 0.02, 0.3
"""The standard deviation of the change of slope in one window length. It has an absolute part, in
bins per window length, and a part that is this fraction of the slope.
"""
_LEVEL_DB = 10.0
"""The change in SNR, in dB, that costs a link as much as one standard deviation in frequency."""
ESTABLISHED = 4
"""The number of modes that a track needs before it counts as established, with a reliable slope."""
_FIRST_REWARD, _REWARD_PER_HIT = 24.0, 12.0
"""The reward that is subtracted from the cost of a link. It is `_FIRST_REWARD` for a track with one
mode, and grows by `_REWARD_PER_HIT` with each further mode until the track is established. So a
spurious mode beside a long track cannot start a new track that takes over the long track's modes.
"""
_NEAR = 1.5
"""The distance, in bins, within which two crossing tracks disturb each other's estimated modes."""
_ON_COURSE, _ASTRAY = 0.1, 0.8
"""The limits, in bins from the prediction, for a mode that is assigned to a crossing track. Within
`_ON_COURSE` the mode updates the track's filter. Up to `_ASTRAY` it joins the track without an
update, so that the track holds its course. Beyond `_ASTRAY` it starts a new track.
"""


@lean_kernel
def _predicted(state: np.void, elapsed: float) -> tuple[float, float, float, float]:
    """Predict a track's state after `elapsed` window lengths.

    Return the frequency, its variance, its covariance with the slope, and the slope's variance.
    """
    acceleration = (_ACCELERATION**2 + (_RELATIVE_ACCELERATION * state["slope"]) ** 2) * elapsed
    slope_variance = state["slope_variance"]
    covariance = state["covariance"] + elapsed * (slope_variance + acceleration / 2)
    variance = state["frequency_variance"] + 2 * elapsed * state["covariance"]
    variance += elapsed**2 * (slope_variance + acceleration / 3) + state["wander"] * elapsed
    return (
        state["frequency"] + elapsed * state["slope"],
        variance,
        covariance,
        slope_variance + acceleration,
    )


@lean_kernel
def _measured(mode: np.void, length: int) -> tuple[float, float, float, float, float]:
    """Return a mode's frequency and slope, their two variances, and its half bandwidth, in bins."""
    # A chirp rate is reported only if it is significant, so a reported 0 may be several standard
    # deviations from the true rate.
    slope_std = mode["chirp_rate_std"] * length**2 * (1 if mode["chirp_rate"] else 3)
    return (
        mode["frequency"] * length,
        mode["chirp_rate"] * length**2,
        (mode["frequency_std"] * length) ** 2 + 1e-12,
        min(slope_std, 2.0) ** 2 + 1e-12,
        abs(mode["damping"]) * length / (2 * math.pi),
    )


@kernel
def link_costs(
    states: np.ndarray, modes: np.ndarray, chosen: np.ndarray, window: int, hop: float, length: int
) -> np.ndarray:
    """Return the matrix of costs for linking each track (row) to each mode (column).

    A cost is minus twice the log likelihood of the link, minus a reward that is larger for a track
    with more modes. The cost is negative if the link is allowed, and 0 otherwise. Only the `chosen`
    modes can be linked.
    """
    costs = np.empty((len(states), len(modes)))
    for i in range(len(states)):
        state = states[i]
        elapsed = (window - state["updated"]) * hop
        expected, variance, _, slope_variance = _predicted(state, elapsed)
        travel = abs(state["slope"]) * elapsed
        widest = _WIDEST**2 + (_CURVATURE * travel) ** 2  # caps the prediction's variance
        reward = _FIRST_REWARD + _REWARD_PER_HIT * (min(state["hits"], ESTABLISHED) - 1)
        # A track may coast for a third of a bin for each mode that it has had, up to a limit.
        coasted = abs(state["slope"]) * (window - state["seen"] - 1) * hop
        is_lost = coasted > min(state["hits"] / 3, _COASTING)
        for j in range(len(modes)):
            frequency, slope, error, slope_error, width = _measured(modes[j], length)
            slack = _SLACK + 0.25 * min(width, state["width"])
            spread = min(variance + error, widest) + slack**2
            # On a curve, the change in frequency follows the mean of the slopes at both ends.
            off = frequency - expected
            curved = off - elapsed * (slope - state["slope"]) / 2 if slope else off
            miss = min(off**2, curved**2) / spread
            turn = (slope - state["slope"]) ** 2
            turn /= min(slope_variance + slope_error, 1.0) + 1 + (_CURVATURE * state["slope"]) ** 2
            level = ((modes[j]["snr_db"] - state["snr_db"]) / _LEVEL_DB) ** 2
            # This term leaves out the slack, so that it can separate tracks that are closer
            # together than the slack.
            precise = math.log1p(min(off**2, curved**2) / (variance + error))
            uncertainty = math.log(spread / _SLACK**2) + (window - state["seen"]) * min(hop, 0.5)
            cost = miss + precise + min(turn, 9.0) + min(level, 36.0) + uncertainty
            # The gate is narrower for a mode whose SNR is very different from the track's.
            is_related = miss * min(max(level / 4, 1.0), 9.0) < _GATE**2
            is_related &= turn < _GATE**2 or abs(off) + travel < _NEAR
            costs[i, j] = (
                min(cost - reward, 0.0) if chosen[j] and is_related and not is_lost else 0.0
            )
    return costs


@kernel
def advance(
    states: np.ndarray,
    modes: np.ndarray,
    chosen: np.ndarray,
    owner: np.ndarray,
    are_distinct: np.ndarray,
    tracks: np.ndarray,
    window: int,
    hop: float,
    length: int,
    next_track: int,
) -> tuple[np.ndarray, int]:
    """Add each `chosen` mode to the track that `owner` gives, and write its number to `tracks`.

    A mode that continues no track starts a new track. Return the updated states, and the next
    unused track number. `are_distinct` is a matrix, possibly empty, that marks the pairs of tracks
    with different mode shapes. Such tracks do not disturb each other when they cross.
    """
    after = np.empty(len(states) + len(modes), STATE)
    for i in range(len(states)):
        after[i] = states[i]
    used = len(states)
    for j in range(len(modes)):
        if not chosen[j]:
            continue
        i, miss, crossing = owner[j], 0.0, False
        if i >= 0:
            miss = abs(modes[j]["frequency"] * length - position(states[i], window, hop))
            for other in range(len(states)):
                is_apart = other == i or (len(are_distinct) > 0 and are_distinct[i, other])
                if not is_apart and _crossing(states[i], states[other], window, hop):
                    crossing = True
                    # One mode may represent both tracks.
                    after[i]["seen"] = after[other]["seen"] = window
        if i < 0 or (crossing and miss > _ASTRAY):
            _begin(after[used], modes[j], next_track, window, length)
            tracks[j] = next_track
            used, next_track = used + 1, next_track + 1
        else:
            tracks[j] = states[i]["track"]
            if not crossing or miss < _ON_COURSE:  # otherwise the track coasts
                _update(after[i], modes[j], window, hop, length)
    return after[:used], next_track


@lean_kernel
def _crossing(a: np.void, b: np.void, window: int, hop: float) -> bool:
    """Say whether two established tracks of similar strength are crossing in frequency."""
    closing = abs(a["slope"] - b["slope"])
    return (
        min(a["hits"], b["hits"]) >= ESTABLISHED
        # Neither track may coast for more windows than it has had modes.
        and max(window - a["updated"] - a["hits"], window - b["updated"] - b["hits"]) < 0
        and abs(position(a, window, hop) - position(b, window, hop)) < _NEAR + closing / 2
        and abs(a["snr_db"] - b["snr_db"]) < 2 * _LEVEL_DB
        and closing**2 > 9 * (a["slope_variance"] + b["slope_variance"])
        and closing * hop * (window - min(a["updated"], b["updated"]) - 1) < 2 * _NEAR + closing
    )


@lean_kernel
def position(state: np.void, window: int, hop: float) -> float:
    """Return a track's predicted frequency in `window`, in bins."""
    return state["frequency"] + (window - state["updated"]) * hop * state["slope"]


@lean_kernel
def _begin(state: np.void, mode: np.void, track: int, window: int, length: int) -> None:
    frequency, slope, error, slope_error, width = _measured(mode, length)
    state["track"], state["seen"], state["updated"], state["hits"] = track, window, window, 1
    state["frequency"], state["frequency_variance"] = frequency, error
    state["slope"], state["slope_variance"] = slope, slope_error
    state["wander"], state["width"], state["snr_db"] = _LEAST_WANDER**2, width, mode["snr_db"]
    state["covariance"] = state["split_low"] = state["split_high"] = state["line_share"] = 0.0
    state["split_since"] = state["split_seen"] = 0


@lean_kernel
def _update(state: np.void, mode: np.void, window: int, hop: float, length: int) -> None:
    frequency, slope, error, slope_error, width = _measured(mode, length)
    elapsed = (window - state["updated"]) * hop
    expected, variance, covariance, slope_variance = _predicted(state, elapsed)

    miss, spread = frequency - expected, variance + error
    surprise = (miss**2 - spread) / elapsed
    state["wander"] = min(max(state["wander"] + 0.1 * surprise, _LEAST_WANDER**2), 0.25)
    expected += miss * variance / spread
    trend = state["slope"] + miss * covariance / spread
    slope_variance -= covariance**2 / spread
    variance, covariance = variance * error / spread, covariance * error / spread

    # An unexpected slope is as likely to come from a poor fit as from a real turn, so its
    # innovation is limited to two standard deviations.
    miss = slope - trend
    spread = max(slope_variance + slope_error, miss**2 / 4)
    state["frequency"] = expected + miss * covariance / spread
    state["slope"] = trend + miss * slope_variance / spread
    state["frequency_variance"] = variance - covariance**2 / spread
    state["covariance"] = covariance * (1 - slope_variance / spread)
    state["slope_variance"] = slope_variance * (1 - slope_variance / spread)
    state["seen"], state["updated"], state["width"] = window, window, width
    state["hits"] += 1
    state["snr_db"] += 0.5 * (mode["snr_db"] - state["snr_db"])


@kernel
def survivors(states: np.ndarray, since: int) -> np.ndarray:
    """Return the tracks that were seen in or after the window `since`, compacting `states`."""
    used = 0
    for i in range(len(states)):
        if states[i]["seen"] >= since:
            states[used] = states[i]
            used += 1
    return states[:used]
