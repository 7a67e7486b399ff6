"""The components of a window's model: modes, and fixed waveforms such as a trend or a step.

With k the sample index, N the window's length and ``t = (k - (N - 1)/2) / N``, a mode is

    amplitude * exp(p0 + p1 t + p2 t^2 + ...)

or, for real samples, its real part. The coefficients p are the mode's *exponent*, and the
exponential without the amplitude is its *wave*. The real parts of p shape the envelope, and the
imaginary parts the phase. The unit of time is the window: ``-p1.real`` is the damping in nepers per
window, and ``p1.imag`` is the angular frequency, in which 2 pi is one FFT bin. ``p2.imag`` is a
linear frequency *sweep*, and all other terms are *modulation*. ``p0.real`` only keeps the wave's
peak near 1.
"""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._records import Component, Fit, Out
from poletrack.estimate.search._tuning import MAX_DAMPING, MAX_DEGREE, MAX_MODES

MODE, TREND = 0, 1
"""The values of a component's `kind`. Fixed waveforms (the trend, steps and spikes) are numbered
upwards from `TREND`. In a real window the first of them is the offset and drift."""


@lean_kernel
def begin_mode(mode: Out[Component], p1: complex, count: int) -> None:
    """Initialise `mode` as the damped exponential ``exp(p1 t)``, with no amplitude fitted yet."""
    mode.kind, mode.amplitude, mode.envelope_degree, mode.phase_degree = MODE, 0, 1, 1
    for k in range(len(mode.exponent)):
        mode.exponent[k] = p1 if k == 1 else 0
    mode.energy = mode.support = mode.leftover = mode.centroid = mode.duration = 0.0
    mode.tested_variance, mode.tested_support, mode.epoch = math.inf, math.inf, -1
    mode.is_noise, mode.group = False, 0
    mode.pending, most = math.inf, MAX_DAMPING * count
    mode.exponent[1] = complex(min(max(p1.real, -most), most), p1.imag)
    mode.exponent[0] = -abs(mode.exponent[1].real) * (0.5 - 0.5 / count)


@lean_kernel
def set_degrees(mode: Out[Component], envelope_degree: int, phase_degree: int, count: int) -> None:
    """Set the polynomial degrees of a mode's log envelope and phase, and clear the higher terms.

    The damping is also clipped to `MAX_DAMPING`, and the waveform is rescaled to a peak of about 1.
    """
    mode.envelope_degree, mode.phase_degree = envelope_degree, phase_degree
    p, most = mode.exponent, MAX_DAMPING * count
    p[1] = complex(min(max(p[1].real, -most), most), p[1].imag)
    for k in range(2, len(p)):
        p[k] = complex(p[k].real * (k <= envelope_degree), p[k].imag * (k <= phase_degree))
    probes = 1 if envelope_degree < 2 else 2 * envelope_degree
    peak = -math.inf
    for k in range(probes + 1):
        peak = max(peak, exponent_at(mode, (k / probes - 0.5) * (1 - 1 / count)).real)
    p[0] -= peak


@lean_kernel
def fold(mode: Out[Component], count: int) -> None:
    """Replace a mode of real-valued samples by its alias between 0 and the Nyquist frequency."""
    p = mode.exponent
    aliases = np.rint(p[1].imag / (2 * math.pi * count))
    p[1] -= 2j * math.pi * count * aliases
    if aliases * (count - 1) % 2:  # The window's centre lies between two samples.
        mode.amplitude = -mode.amplitude
    if p[1].imag < 0:
        mode.amplitude = mode.amplitude.conjugate()
        for k in range(len(p)):
            p[k] = p[k].conjugate()


@lean_kernel
def exponent_at(mode: Component, t: float) -> complex:
    value = 0j
    for k in range(MAX_DEGREE, -1, -1):
        value = value * t + mode.exponent[k]
    return value


@lean_kernel
def degree(component: Component) -> int:
    return max(component.envelope_degree, component.phase_degree)


@lean_kernel
def is_modulated(mode: Component) -> bool:
    """Say whether a mode has terms beyond damping, frequency and a linear frequency sweep.

    The output table has no columns for such terms.
    """
    return mode.envelope_degree > 1 or mode.phase_degree > 2


@lean_kernel
def is_collinear(mode: Component) -> bool:
    """Say whether the fit's other parameters could explain over half of a mode's energy.

    They are those of the neighbouring modes, and the mode's own sweep and modulation terms.
    """
    return mode.support < mode.energy / 2


@lean_kernel
def separation(a: Component, b: Component, count: int) -> float:
    """Return the angular frequency of `a` minus that of `b`, wrapped to half the sample rate.

    The unit is radians per window, so 2 pi is one FFT bin.
    """
    circle = 2 * math.pi * count
    apart = a.exponent[1].imag - b.exponent[1].imag
    return apart - circle * np.rint(apart / circle)


@lean_kernel
def overlap(a: Component, b: Component, count: int) -> float:
    """Return the spectral overlap of two modes, from 0 to 1.

    It estimates the largest fraction of one mode's energy that the other could explain, from their
    line widths and their distance in frequency.
    """
    width_a, width_b = max(abs(a.exponent[1].real), 1.0), max(abs(b.exponent[1].real), 1.0)
    swept = abs(a.exponent[2].imag) + abs(b.exponent[2].imag)
    apart = max(abs(separation(a, b, count)) - swept, 0.0)
    return 4 * width_a * width_b / ((width_a + width_b) ** 2 + apart**2)


@lean_kernel
def parameters(cluster: np.ndarray) -> int:
    """Return the number of real-valued parameters that are fitted for the components `cluster`."""
    count = 0
    for j in range(len(cluster)):
        count += 2 + cluster[j].envelope_degree + cluster[j].phase_degree
    return count


@lean_kernel
def room(fit: Fit) -> int:
    """Return how many more modes may be added to the fit.

    Each mode needs six numbers of data. A real sample gives one number, and a complex sample two.
    """
    numbers = 2 * fit.count if fit.is_complex else fit.count - 2
    return min(min(numbers // 6, MAX_MODES) - (fit.used - fit.fixed), (fit.dof - 4) // 4)


@lean_kernel
def copy_models(out: Out[np.ndarray], source: np.ndarray) -> None:
    for j in range(len(source)):
        out[j] = source[j]
