"""The model of a window, as rows of a least-squares problem.

With k the sample, N the window's length and t = (k - (N - 1)/2) / N, a mode is

    amplitude * exp(-DECAY * (t - t_peak) + i * (TURN * k/N + SWEEP * t^2))

or its real part. t_peak is the end of the window at which the mode is largest. The three numbers
in capitals are its *shape*. They are in units of the window, so TURN = 2 pi is one FFT bin.
"""

import cmath
import math

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._noise import whiten

DECAY, TURN, SWEEP = range(3)

MAX_DAMPING = 1.5
"""Nepers a sample. What dies faster than this has no frequency to speak of."""

_RESTART = 128
"""The waveform's recurrence restarts from an exact value this often, to keep its rounding small."""


@kernel
def separation(a: np.ndarray, b: np.ndarray, count: int) -> float:
    """How far apart two shapes are in frequency, as a TURN, round the circle."""
    circle = 2 * math.pi * count
    return abs((a[TURN] - b[TURN] + circle / 2) % circle - circle / 2)


@kernel
def overlap(a: np.ndarray, b: np.ndarray, count: int) -> float:
    """A bound on the share of one shape's energy that the other can explain."""
    width_a, width_b = max(abs(a[DECAY]), 1.0), max(abs(b[DECAY]), 1.0)
    chord = 2 * count * math.sin(separation(a, b, count) / (2 * count))
    apart = max(chord - abs(a[SWEEP]) - abs(b[SWEEP]), 0.0)
    return 4 * width_a * width_b / ((width_a + width_b) ** 2 + apart**2)


@kernel
def waveforms(shapes: np.ndarray, count: int) -> np.ndarray:
    """Return each shape's complex waveform, with unit amplitude, as a row."""
    waves = np.zeros((len(shapes), count), np.complex128)
    for j in range(len(shapes)):
        decay, turn, sweep = shapes[j, DECAY], shapes[j, TURN], shapes[j, SWEEP]
        peak = 0 if decay >= 0 else count - 1
        bend = cmath.exp(2j * sweep / count**2)
        for start in range(0, count, _RESTART):
            t = (start - (count - 1) / 2) / count
            envelope = -decay * (start - peak) / count
            if envelope < -2 * MAX_DAMPING * _RESTART:
                continue
            value = cmath.exp(complex(envelope, turn * start / count + sweep * t * t))
            step = cmath.exp(complex(-decay, turn + sweep * (2 * t + 1 / count)) / count)
            block = waves[j, start : start + _RESTART]
            for k in range(len(block)):
                block[k] = value
                value *= step
                step *= bend
    return waves


@kernel
def put_row(
    row: np.ndarray, factor: complex, power: int, wave: np.ndarray, filters: np.ndarray
) -> None:
    """Set `row` to ``factor * t^power * wave``, whitened. The power is 0, 1 or 2."""
    count = len(wave)
    centre, spacing = (count - 1) / 2, 1 / count
    for part in range(len(row) // count):
        target = row[part * count : (part + 1) * count]
        for k in range(count):
            t = (k - centre) * spacing
            weight = 1.0 if power == 0 else t if power == 1 else t * t
            target[k] = weight * (factor.real * wave[k].real - factor.imag * wave[k].imag)
        factor *= -1j
    whiten(filters, row, count, False)


@kernel
def put_amplitude_rows(
    rows: np.ndarray, waves: np.ndarray, free: np.ndarray, filters: np.ndarray
) -> int:
    """Write the rows whose coefficients are linear, and return how many there are.

    Each mode has two, for the real and imaginary parts of its amplitude. In a real window, offset
    and drift come first, and a mode whose frequency is fixed at zero or Nyquist has one live row.
    """
    count = waves.shape[1]
    used = 0
    if rows.shape[1] == count:
        for k in range(count):
            rows[0, k] = 1.0
            rows[1, k] = (k - (count - 1) / 2) / count
        used = 2
        for i in range(used):
            whiten(filters, rows[i], count, False)
    for j in range(len(waves)):
        for factor in (1 + 0j, 1j if free[j, TURN] else 0j):
            put_row(rows[used], factor, 0, waves[j], filters)
            used += 1
    return used


@kernel
def put_shape_rows(
    rows: np.ndarray,
    waves: np.ndarray,
    amplitudes: np.ndarray,
    free: np.ndarray,
    filters: np.ndarray,
) -> int:
    """Write the model's derivative by each free shape number, and return how many there are.

    Multiples of the mode itself are left out, since the amplitude rows span those.
    """
    used = 0
    for j in range(len(waves)):
        for which in range(3):
            if free[j, which]:
                factor = amplitudes[j] * (-1 + 0j if which == DECAY else 1j)
                put_row(rows[used], factor, 2 if which == SWEEP else 1, waves[j], filters)
                used += 1
    return used
