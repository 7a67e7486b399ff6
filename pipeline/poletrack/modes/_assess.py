"""What the Jacobian of a fit says about each mode: how certain it is, and what it still lacks."""

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._linalg import dot, eliminate, extend_gram, invert_factor
from poletrack.modes._model import (
    DECAY,
    SWEEP,
    TURN,
    put_amplitude_rows,
    put_row,
    put_shape_rows,
    waveforms,
)

# Variances are in units of the noise variance; the other real fields are energies.
ASSESSMENT = np.dtype(
    [
        ("energy", "f8"),  # of the whitened mode
        ("support", "f8"),  # Wald's estimate of the misfit that its removal would add
        ("decay_variance", "f8"),
        ("turn_variance", "f8"),
        ("sweep_variance", "f8"),  # also for a mode without a sweep: of the one it might have
        ("turn_sweep_covariance", "f8"),
        ("sweep_gain", "f8"),  # misfit that a sweep would remove
        ("bend_gain", "f8"),  # misfit that a factor 1 + bend * t^2 would remove
        ("bend", "c16"),
    ]
)

_UNKNOWN = 1e300


@kernel
def assess(
    residual: np.ndarray,
    count: int,
    filters: np.ndarray,
    shapes: np.ndarray,
    free: np.ndarray,
    amplitudes: np.ndarray,
) -> np.ndarray:
    """Return an `ASSESSMENT` of each mode of a converged fit."""
    modes = len(shapes)
    rows = np.empty((2 + 7 * modes, len(residual)))
    waves = waveforms(shapes, count)
    linear = put_amplitude_rows(rows, waves, free, filters)
    fitted = linear + put_shape_rows(rows[linear:], waves, amplitudes, free, filters)
    size = fitted + 2 * modes
    for j in range(modes):
        put_row(rows[fitted + 2 * j], 1j * amplitudes[j], 2, waves[j], filters)
        put_row(rows[fitted + 2 * j + 1], amplitudes[j], 2, waves[j], filters)
    gram = np.empty((size, size))
    extend_gram(gram, rows, 0, size)

    found = np.zeros(modes, ASSESSMENT)
    first = linear - 2 * modes
    for j in range(modes):
        i, a = first + 2 * j, amplitudes[j]
        cross = 2 * a.real * a.imag * gram[i + 1, i]
        found[j]["energy"] = a.real**2 * gram[i, i] + cross + a.imag**2 * gram[i + 1, i + 1]

    eliminate(gram, 0, size, fitted)
    spread = invert_factor(gram, fitted)
    shape_row = linear
    for j in range(modes):
        found[j]["support"] = _support(spread, first + 2 * j, amplitudes[j])
        _score_bend(found, j, gram, rows, fitted + 2 * j, residual)
        for which in range(3):
            if free[j, which]:
                variance = dot(spread[shape_row], spread[shape_row]) or _UNKNOWN
                if which == DECAY:
                    found[j]["decay_variance"] = variance
                elif which == TURN:
                    found[j]["turn_variance"] = variance
                elif which == SWEEP:
                    found[j]["sweep_variance"] = variance
                    covariance = dot(spread[shape_row], spread[shape_row - 1])
                    found[j]["turn_sweep_covariance"] = covariance
                shape_row += 1
    return found


@kernel
def _support(spread: np.ndarray, row: int, amplitude: complex) -> float:
    """The squared amplitude over its variance, with every other number free."""
    variance = 0.0
    for k in range(len(spread)):
        variance += (amplitude.real * spread[row, k] + amplitude.imag * spread[row + 1, k]) ** 2
    return abs(amplitude) ** 4 / variance if variance > 0 else 0.0


@kernel
def _score_bend(
    found: np.ndarray, j: int, gram: np.ndarray, rows: np.ndarray, row: int, residual: np.ndarray
) -> None:
    """Regress the residual on t^2 times the mode: in its phase first, then in its envelope."""
    in_phase, cross, in_envelope = gram[row, row], gram[row + 1, row], gram[row + 1, row + 1]
    phase_slope, envelope_slope = dot(rows[row], residual), dot(rows[row + 1], residual)
    weight = 1 / in_phase if in_phase > 0 else 0.0
    found[j]["sweep_variance"] = weight or _UNKNOWN
    found[j]["sweep_gain"] = phase_slope**2 * weight
    remaining = in_envelope - cross**2 * weight
    envelope = (envelope_slope - cross * weight * phase_slope) / remaining if remaining > 0 else 0.0
    found[j]["bend_gain"] = phase_slope**2 * weight + envelope**2 * remaining
    found[j]["bend"] = complex(envelope, (phase_slope - cross * envelope) * weight)
