"""A first guess at a chirp, which may be too wide for any one pole to stand for it."""

import math

import numpy as np

from poletrack._jit import subroutine
from poletrack._lanes import WIDTH, exponential, load, multiply, put, ramp, scale_add, store
from poletrack.modes._fft import highest_bin, periodogram
from poletrack.modes._model import begin_mode
from poletrack.modes._subband import decimate
from poletrack.modes._tuning import (
    WHOLE,
)
from poletrack.modes._workspace import SCRATCH, Workspace


@subroutine
def dechirp(work: Workspace, source: int, site: np.record, mode: np.record) -> float:
    """Begin `mode` as the chirp in the sub-band round `site`, and return the energy it explains.

    A chirp times its own delayed conjugate is a tone, whose frequency gives the sweep. The sign is
    left open, because a real chirp has a mirror image.
    """
    centre, scratch = site.exponent[1].imag, work.series[SCRATCH]
    begin_mode(mode, 1j * centre, work.count)
    length, decimation = decimate(work, source, mode, WHOLE // 2)
    lag, bin_size = length // 3, 2 * math.pi * work.count / decimation
    for m in range(length - lag):
        put(scratch, m, work.band[m + lag] * work.band[m].conjugate())
    size = periodogram(work, SCRATCH, 0, length - lag, True)
    for k in (-1, 0):  # Steady tones lie here.
        work.spectrum[0, k % size] = 0.0
    rate = math.pi * highest_bin(work.spectrum[0, :size])[0] / lag  # radians a sample squared

    if abs(rate) * (work.count / decimation) ** 2 > math.pi * WHOLE / 2:  # Wider than the band.
        return 0.0

    most, middle = 0.0, (work.count / decimation - 1) / 2
    for sign in (-1, 1):
        for m in range(0, length, WIDTH):
            u = ramp(m - middle, 1.0)
            chirp = exponential(scale_add(scale_add(-1j * sign * rate, u, 0j), u, 0j))
            store(scratch, m, multiply(load(work.band[:], m), chirp))
        size = periodogram(work, SCRATCH, 0, length, True)
        cycles, energy = highest_bin(work.spectrum[0, :size])
        if energy > most:
            most = energy
            mode.exponent[1] = 1j * (centre + cycles * bin_size)
            mode.exponent[2] = 1j * sign * rate * (work.count / decimation) ** 2
    mode.phase_degree = 2
    return most / decimation
