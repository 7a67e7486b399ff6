"""Find starting values for a linear chirp, which may be too wide for one pole to match."""

import math

from poletrack._numba import (
    WIDTH,
    exponential,
    lean_kernel,
    load,
    multiply,
    put,
    ramp,
    scale_add,
    store,
)
from poletrack.estimate.search._fft import highest_bin, periodogram
from poletrack.estimate.search._model import begin_mode
from poletrack.estimate.search._records import Component, Out, Series, Trial
from poletrack.estimate.search._subband import decimate
from poletrack.estimate.search._tuning import WHOLE


@lean_kernel
def dechirp(mode: Out[Component], trial: Out[Trial], source: Series, site: Component) -> float:
    """Initialise `mode` as the chirp in a narrow band around the mode `site`; return its energy.

    A linear chirp times its own delayed conjugate is a tone, whose frequency is proportional to the
    chirp rate. This is the second-order discrete polynomial-phase transform of Peleg and
    Friedlander (1995). The periodogram of the dechirped samples then gives the centre frequency.
    Both signs of the rate are tried, because a real chirp has a mirror image that sweeps the other
    way.
    """
    band, spectrum, budget, spare = trial.band, trial.spectrum, trial.budget, trial.spare
    centre, count, weight = site.exponent[1].imag, source.count, 1 if source.is_complex else 2
    spare.is_complex = True
    begin_mode(mode, 1j * centre, count)
    length, decimation = decimate(band, budget, source, mode, WHOLE // 2)
    lag, bin_size = length // 3, 2 * math.pi * count / decimation
    for m in range(length - lag):
        put(spare.planes, m, band.samples[m + lag] * band.samples[m].conjugate())
    size = periodogram(spectrum, budget, spare, 0, length - lag, weight)
    for k in (-1, 0):  # Ignore the bins at frequency 0, to which all steady tones map.
        spectrum.power[0, k % size] = 0.0
    rate = math.pi * highest_bin(spectrum.power[0, :size])[0] / lag  # radians per sample squared

    # The chirp would sweep beyond the sub-band.
    if abs(rate) * (count / decimation) ** 2 > math.pi * WHOLE / 2:
        return 0.0

    most, middle = 0.0, (count / decimation - 1) / 2
    for sign in (-1, 1):
        for m in range(0, length, WIDTH):
            u = ramp(m - middle, 1.0)
            chirp = exponential(scale_add(scale_add(-1j * sign * rate, u, 0j), u, 0j))
            store(spare.planes, m, multiply(load(band.samples, m), chirp))
        size = periodogram(spectrum, budget, spare, 0, length, weight)
        cycles, energy = highest_bin(spectrum.power[0, :size])
        if energy > most:
            most = energy
            mode.exponent[1] = 1j * (centre + cycles * bin_size)
            mode.exponent[2] = 1j * sign * rate * (count / decimation) ** 2
    mode.phase_degree = 2
    return most / decimation
