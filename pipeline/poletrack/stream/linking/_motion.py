"""How a track moves: a Kalman filter on frequency and its slope, and the cost of each link.

Frequencies are in FFT bins of a window, and times in window lengths.
"""

import math

import numpy as np

from poletrack._numba import kernel, lean_kernel

STATE = np.dtype(
    [
        ("track", "<i8"),
        ("seen", "<i8"),  # the last window that accounted for it
        ("updated", "<i8"),  # the window at which the numbers below hold
        ("hits", "<i8"),
        ("frequency", "<f8"),
        ("slope", "<f8"),
        ("frequency_variance", "<f8"),
        ("covariance", "<f8"),
        ("slope_variance", "<f8"),
        ("wander", "<f8"),  # learnt variance of the steps that the filter does not foresee
        ("width", "<f8"),  # half the line width
        ("snr_db", "<f8"),
        # Close modes that were last taken for this one line: since and until when, and where.
        ("split_since", "<i8"),
        ("split_seen", "<i8"),
        ("split_low", "<f8"),
        ("split_high", "<f8"),
        ("line_share", "<f8"),  # under `ambient`, the share of its rows that were a machine's line
    ]
)

_GATE = 4.0
"""Standard deviations within which a mode may continue a track."""
_SLACK = 0.25
"""Bins by which any track may be off its prediction, however precise its modes are."""
_WIDEST, _CURVATURE = 0.35, 0.2
"""The most error of a prediction: in bins, and as a share of the way that the track has gone."""
_COASTING = 8
"""The most bins that a track travels unseen."""
_LEAST_WANDER = 0.01
_ACCELERATION, _RELATIVE_ACCELERATION = 0.02, 0.3
"""The change of slope to expect in one window length: in bins, and as a share of the slope."""
_LEVEL_DB = 10.0
"""The change of strength that costs as much as one standard deviation of frequency."""
ESTABLISHED = 4
"""Hits from which a track has a course of its own."""
_FIRST_REWARD, _REWARD_PER_HIT = 24.0, 12.0
"""What a link is worth before its costs. It grows until a track is established, so that a stray
mode beside a long track cannot start one that takes its place."""
_NEAR = 1.5
"""Bins within which crossing tracks disturb each other's modes."""
_ON_COURSE, _ASTRAY = 0.1, 0.8
"""Bins off course within which a crossing track believes a mode, and beyond which it has none."""


@lean_kernel
def _predicted(state: np.void, elapsed: float) -> tuple[float, float, float, float]:
    """The frequency after `elapsed`, and the three entries of its covariance with the slope."""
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
    """A mode's frequency and slope, the variance of each, and its half width."""
    # A sweep is reported only when significant, so a rate of 0 may hide several deviations.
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
    """The cost of each mode (column) continuing each track (row): below 0 if it may, else 0.

    It is minus twice the log likelihood, less the track's reward.
    """
    costs = np.empty((len(states), len(modes)))
    for i in range(len(states)):
        state = states[i]
        elapsed = (window - state["updated"]) * hop
        expected, variance, _, slope_variance = _predicted(state, elapsed)
        travel = abs(state["slope"]) * elapsed
        widest = _WIDEST**2 + (_CURVATURE * travel) ** 2  # or stray modes would link to anything
        reward = _FIRST_REWARD + _REWARD_PER_HIT * (min(state["hits"], ESTABLISHED) - 1)
        # A track may coast only as far as it has shown that it holds its course.
        coasted = abs(state["slope"]) * (window - state["seen"] - 1) * hop
        is_lost = coasted > min(state["hits"] / 3, _COASTING)
        for j in range(len(modes)):
            frequency, slope, error, slope_error, width = _measured(modes[j], length)
            slack = _SLACK + 0.25 * min(width, state["width"])
            spread = min(variance + error, widest) + slack**2
            # On a curve, the mean of the slopes at the two ends gives the way between them.
            off = frequency - expected
            curved = off - elapsed * (slope - state["slope"]) / 2 if slope else off
            miss = min(off**2, curved**2) / spread
            turn = (slope - state["slope"]) ** 2
            turn /= min(slope_variance + slope_error, 1.0) + 1 + (_CURVATURE * state["slope"]) ** 2
            level = ((modes[j]["snr_db"] - state["snr_db"]) / _LEVEL_DB) ** 2
            # Among tracks that are closer than the slack, the precise figures still decide.
            precise = math.log1p(min(off**2, curved**2) / (variance + error))
            uncertainty = math.log(spread / _SLACK**2) + (window - state["seen"]) * min(hop, 0.5)
            cost = miss + precise + min(turn, 9.0) + min(level, 36.0) + uncertainty
            # A mode of quite another strength must be right on course.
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
    """Give each chosen mode to the state that is its `owner`, and write its track to `tracks`.

    Returns the states, with one more for each mode that continues no track, and the next number.
    Tracks whose shapes `are_distinct`, a matrix that may be empty, do not disturb each other.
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
                    after[i]["seen"] = after[other]["seen"] = window  # a mode may stand for both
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
    """Whether two established tracks, of like strength, are passing through each other."""
    closing = abs(a["slope"] - b["slope"])
    return (
        min(a["hits"], b["hits"]) >= ESTABLISHED
        # Neither coasts for longer than it was followed.
        and max(window - a["updated"] - a["hits"], window - b["updated"] - b["hits"]) < 0
        and abs(position(a, window, hop) - position(b, window, hop)) < _NEAR + closing / 2
        and abs(a["snr_db"] - b["snr_db"]) < 2 * _LEVEL_DB
        and closing**2 > 9 * (a["slope_variance"] + b["slope_variance"])
        and closing * hop * (window - min(a["updated"], b["updated"]) - 1) < 2 * _NEAR + closing
    )


@lean_kernel
def position(state: np.void, window: int, hop: float) -> float:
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

    # A slope that surprises is as likely a poor fit as a turn, so it is believed only so far.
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
    """Keep, in place, the tracks that were seen in or after window `since`."""
    used = 0
    for i in range(len(states)):
        if states[i]["seen"] >= since:
            states[used] = states[i]
            used += 1
    return states[:used]
