"""Write the output rows of a finished fit, with each mode's doublet distance and instability.

The doublet distance is the distance from a Padé pole to the nearest zero. The instability is how
far the pole moves when samples are removed. Both follow Perotti and Wojtylak (2018). Each mode gets
the values of the nearest pole of a narrow band around it, or of the whole window if that has at
most `WHOLE` samples.
"""

import cmath
import math

import numpy as np

from poletrack._numba import get, lean_kernel
from poletrack.estimate.search._describe import describe
from poletrack.estimate.search._model import MODE, separation
from poletrack.estimate.search._records import Fit, NoiseModel, Out, Samples, Trial
from poletrack.estimate.search._subband import decimate
from poletrack.estimate.search._tuning import CLOSE, LOCAL_BINS, MAX_MODES, WHOLE
from poletrack.pade import nearest_pole_tests

MAX_ROWS = MAX_MODES + MAX_MODES // 2
"""The maximum number of rows for a window: one per mode, and one per group of close modes."""

_OPEN = -1
"""The temporary `group` of a mode that has not been assigned to a group yet."""

_UNRESOLVED = 0.75 * CLOSE
"""Modes within this many FFT bins are grouped as possibly one line, whatever their strengths."""


@lean_kernel
def report(
    rows: Out[np.ndarray],
    trial: Out[Trial],
    fit: Fit,
    samples: Samples,
    noise: NoiseModel,
    start: int,
    at: float,
    is_incomplete: bool,
) -> int:
    """Write a row for each mode of a fit, by rising frequency, and return the number of rows.

    The fit begins at the sample `start`, and the values are given at the sample `at`. A group of
    close modes gets an extra, merged row. `rows` needs one spare element, which the sort uses.
    """
    found, count, band, target = 0, fit.count, trial.band, trial.equations.target
    at -= start
    for j in range(fit.used):
        line = fit.components[j]
        if line.kind != MODE or line.is_noise:
            continue
        for merged in range(2 if line.group == j + 1 else 1):
            row = rows[found]
            describe(row, trial, fit, noise, line, merged > 0, is_incomplete, at, samples.scale)
            if count <= WHOLE:
                pole = cmath.exp(line.exponent[1] / count)
                band.poles[found] = pole if fit.is_complex else complex(pole.real, abs(pole.imag))
            else:
                length, decimation = decimate(band, trial.budget, target, line, 2 * LOCAL_BINS)
                band.poles[0] = math.exp(min(line.exponent[1].real * decimation / count, 9.0))
                nearest_pole_tests(band.samples[:length], band.poles[:1], band.tests[found:])
            row.start, row.stop, found = start, start + count + noise.order, found + 1
    if count <= WHOLE and found:
        planes, mean = samples.filtered.planes, 0.0
        for k in range(0 if fit.is_complex else count):
            mean += planes[0, start + k] / count
        for k in range(count):
            band.samples[k] = get(planes, start + k) - mean
        nearest_pole_tests(band.samples[:count], band.poles[:found], band.tests[0:])

    for j in range(found):
        distance, instability = band.tests[j, 0], band.tests[j, 1]
        rows[j].doublet_distance = distance if distance < math.inf else 0.0
        rows[j].instability = instability if instability < math.inf else 0.0
        place, rows[found] = j, rows[j]
        while place and rows[place - 1].frequency > rows[found].frequency:
            rows[place] = rows[place - 1]
            place -= 1
        rows[place] = rows[found]
    return found


@lean_kernel
def group_sidebands(fit: Out[Fit]) -> None:
    """Give a common `group` number to each mode and the weaker modes that may be its sidebands.

    A single window cannot distinguish two close tones from one modulated line. So both descriptions
    are reported, and the stage that links rows into tracks chooses one, using the earlier windows.
    """
    modes = fit.components[: fit.used]
    for j in range(len(modes)):
        modes[j].group = _OPEN if modes[j].kind == MODE and not modes[j].is_noise else 0
    for _ in range(len(modes)):
        head = -1
        for j in range(len(modes)):
            if modes[j].group == _OPEN and (head < 0 or modes[j].energy > modes[head].energy):
                head = j
        if head < 0:
            break
        modes[head].group = 0
        for j in range(len(modes)):
            bins = abs(separation(modes[j], modes[head], fit.count)) / (2 * math.pi)
            # A sideband must be weaker the further away it is: about 20 dB down at 3 bins.
            is_sideband = bins < LOCAL_BINS and modes[j].energy * bins**4 < modes[head].energy
            if modes[j].group == _OPEN and (bins < _UNRESOLVED or is_sideband):
                modes[j].group = modes[head].group = head + 1
