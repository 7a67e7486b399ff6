"""The components of a window's model.

With k the sample, N the window's length and ``t = (k - (N - 1)/2) / N``, a mode is

    amplitude * exp(p0 + p1 t + p2 t^2 + ...)

or its real part. The real parts of the *exponent* p shape its envelope, and the imaginary parts its
phase. They are in units of the window: ``-p1.real`` is the damping in nepers, and ``p1.imag`` the
angular frequency, of which 2 pi is one bin. ``p2.imag`` is a sweep, and further terms modulate the
line. ``p0.real`` only keeps the wave's peak near 1.
"""

import math

import numpy as np

from poletrack._numba import lean_kernel
from poletrack.estimate.search._records import Component, Fit, Out
from poletrack.estimate.search._tuning import MAX_DAMPING, MAX_DEGREE, MAX_MODES

MODE, TREND = 0, 1
"""The kinds of component. Fixed waves are numbered from `TREND`, a real window's first one."""


@lean_kernel
def begin_mode(mode: Out[Component], p1: complex, count: int) -> None:
    """Make `mode` a plain exponential, whose amplitude is still to be found."""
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
    """Choose the terms to fit, clear those beyond, and bring the wave's peak back to 1."""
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
    """Make a real window's mode the alias or mirror image of itself that lies below Nyquist."""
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
    """Whether it has terms that a row has no column for."""
    return mode.envelope_degree > 1 or mode.phase_degree > 2


@lean_kernel
def is_collinear(mode: Component) -> bool:
    """Whether its neighbours, or its own further terms, could stand in for much of it."""
    return mode.support < mode.energy / 2


@lean_kernel
def separation(a: Component, b: Component, count: int) -> float:
    """The angular frequency of `a` less that of `b`, the short way round the circle."""
    circle = 2 * math.pi * count
    apart = a.exponent[1].imag - b.exponent[1].imag
    return apart - circle * np.rint(apart / circle)


@lean_kernel
def overlap(a: Component, b: Component, count: int) -> float:
    """About the greatest share of one's energy that the other could explain, from line widths."""
    width_a, width_b = max(abs(a.exponent[1].real), 1.0), max(abs(b.exponent[1].real), 1.0)
    swept = abs(a.exponent[2].imag) + abs(b.exponent[2].imag)
    apart = max(abs(separation(a, b, count)) - swept, 0.0)
    return 4 * width_a * width_b / ((width_a + width_b) ** 2 + apart**2)


@lean_kernel
def parameters(cluster: np.ndarray) -> int:
    """Count the real numbers that are fitted."""
    count = 0
    for j in range(len(cluster)):
        count += 2 + cluster[j].envelope_degree + cluster[j].phase_degree
    return count


@lean_kernel
def room(fit: Fit) -> int:
    """Return how many more modes the fit may have: it needs six real numbers for each."""
    numbers = 2 * fit.count if fit.is_complex else fit.count - 2
    return min(min(numbers // 6, MAX_MODES) - (fit.used - fit.fixed), (fit.dof - 4) // 4)


@lean_kernel
def copy_models(out: Out[np.ndarray], source: np.ndarray) -> None:
    for j in range(len(source)):
        out[j] = source[j]
