"""Turn a fit into modes in units of one sample, and those into physical units."""

import cmath
import math

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._model import DECAY, MAX_DAMPING, SWEEP, TURN

SAMPLE_MODE = np.dtype(
    [
        (name, "<f8")
        for name in (
            "frequency",  # cycles a sample
            "frequency_std",
            "damping",  # nepers a sample
            "damping_std",
            "chirp_rate",  # cycles a sample squared
            "chirp_rate_std",  # also where the rate is 0: of the sweep that could have gone unseen
            "amplitude",
            "phase",
            "snr_db",
            "doublet_distance",
            "instability",
        )
    ]
)

OSCILLATION, DRIFT, GLITCH, WOBBLE = range(4)

_WOBBLE_DB, _WOBBLE_STDS = 30.0, 4.0
_NONLINEARITY = 12.0
"""The Jacobian understates a weak mode's variance by about this over its signal-to-noise ratio."""


@kernel
def fold(shapes: np.ndarray, amplitudes: np.ndarray, count: int, is_complex: bool) -> None:
    """Bring each frequency below Nyquist, and above zero in a real window, in place."""
    circle = 2 * math.pi * count
    for j in range(len(shapes)):
        shapes[j, TURN] -= circle * math.ceil(shapes[j, TURN] / circle - 0.5)
        if shapes[j, TURN] < 0 and not is_complex:
            shapes[j, TURN], shapes[j, SWEEP] = -shapes[j, TURN], 0.0 - shapes[j, SWEEP]
            amplitudes[j] = amplitudes[j].conjugate()


@kernel
def describe(
    shapes: np.ndarray,
    amplitudes: np.ndarray,
    assessment: np.ndarray,
    variance: float,
    count: int,
    is_complex: bool,
    at: float,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `SAMPLE_MODE` of each folded mode at sample `at`, and what kind of mode it is."""
    modes, kinds = np.zeros(len(shapes), SAMPLE_MODE), np.zeros(len(shapes), np.int64)
    t = (at - (count - 1) / 2) / count
    cycle = 2 * math.pi * count
    for j in range(len(shapes)):
        mode, found = modes[j], assessment[j]
        decay, turn, sweep = shapes[j, DECAY], shapes[j, TURN], shapes[j, SWEEP]
        # A frequency that is fixed on the real axis is known no better than the damping.
        turn_variance = found["turn_variance"] or found["decay_variance"]
        snr = max(found["energy"] / variance, 1e-30)
        spread = variance * (1 + _NONLINEARITY / max(snr, 10.0))
        slowest = max(math.pi, abs(decay) / 2)  # half a cycle, or a damping ratio of 0.9
        if abs(decay) >= MAX_DAMPING * count:
            kinds[j] = GLITCH
        elif not is_complex and turn < slowest + 3 * _std(turn_variance, spread, count):
            kinds[j] = DRIFT
        if sweep:
            turn_variance += 4 * t * (found["turn_sweep_covariance"] + t * found["sweep_variance"])
        mode["frequency"] = (turn + 2 * sweep * t) / cycle
        mode["frequency_std"] = _std(turn_variance, spread, count) / cycle
        mode["damping"] = decay / count
        mode["damping_std"] = _std(found["decay_variance"], spread, count) / count
        mode["chirp_rate"] = 2 * sweep / (cycle * count)
        mode["chirp_rate_std"] = 2 * _std(found["sweep_variance"], spread, count) / cycle / count
        since_peak = (at - (0 if decay >= 0 else count - 1)) / count
        mode["amplitude"] = scale * abs(amplitudes[j]) * math.exp(-decay * since_peak)
        phase = cmath.phase(amplitudes[j]) + turn * at / count + sweep * t * t
        mode["phase"] = math.pi - (math.pi - phase) % (2 * math.pi)
        mode["snr_db"] = 10 * math.log10(snr / 2 if is_complex else snr)
        if not is_complex and sweep:  # a sweep can pass zero or Nyquist before the time asked for
            mode["frequency"] -= math.ceil(mode["frequency"] - 0.5)
            if mode["frequency"] < 0:
                mode["frequency"], mode["phase"] = -mode["frequency"], -mode["phase"]
                mode["chirp_rate"] = -mode["chirp_rate"]
    for j in range(len(modes)):
        if kinds[j] == OSCILLATION and _is_wobble(modes, kinds, j, count):
            kinds[j] = WOBBLE
    return modes, kinds


@kernel
def _is_wobble(modes: np.ndarray, kinds: np.ndarray, j: int, count: int) -> bool:
    """Whether mode j cannot be told in frequency from a far stronger line that fills the window."""
    for i in range(len(modes)):
        line, weak = modes[i], modes[j]
        lasts = kinds[i] == OSCILLATION and abs(line["damping"]) * count < 3
        dwarfs = line["snr_db"] > weak["snr_db"] + _WOBBLE_DB
        reach = min(_WOBBLE_STDS * weak["frequency_std"], 2 / count)
        if lasts and dwarfs and abs(line["frequency"] - weak["frequency"]) < reach:
            return True
    return False


@kernel
def oscillations(modes: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The modes to report, by rising frequency."""
    ordered = np.empty(len(modes), SAMPLE_MODE)
    used = 0
    for j in range(len(modes)):
        if kinds[j] == OSCILLATION:
            place = used
            while place and ordered[place - 1]["frequency"] > modes[j]["frequency"]:
                ordered[place] = ordered[place - 1]
                place -= 1
            ordered[place] = modes[j]
            used += 1
    return ordered[:used]


@kernel
def _std(relative_variance: float, noise_variance: float, count: int) -> float:
    """A standard deviation in window units, of at most the whole range of frequencies."""
    return min(math.sqrt(abs(relative_variance) * noise_variance), math.pi * count)


@kernel
def put_physical(table: np.ndarray, modes: np.ndarray, rate: float) -> None:
    """Fill the columns of `table` that depend on nothing but `modes` and the sample rate."""
    for j in range(len(modes)):
        row, mode = table[j], modes[j]
        row["frequency"] = mode["frequency"] * rate
        row["frequency_std"] = mode["frequency_std"] * rate
        row["damping"] = mode["damping"] * rate
        row["damping_std"] = mode["damping_std"] * rate
        speed = math.hypot(mode["damping"], 2 * math.pi * mode["frequency"])
        row["damping_ratio"] = mode["damping"] / speed if speed else 0.0
        row["amplitude"] = mode["amplitude"]
        row["phase"] = mode["phase"]
        row["chirp_rate"] = mode["chirp_rate"] * rate * rate
        row["snr_db"] = mode["snr_db"]
        row["doublet_distance"] = mode["doublet_distance"]
        row["instability"] = mode["instability"]
