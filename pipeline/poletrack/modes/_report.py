"""The rows of a finished fit, with the paper's two tests of the pole that each stands for."""

import cmath
import math

import numpy as np

from poletrack._jit import subroutine
from poletrack._lanes import get
from poletrack.modes._describe import describe
from poletrack.modes._model import MODE, separation
from poletrack.modes._subband import decimate
from poletrack.modes._tuning import (
    CLOSE,
    LOCAL_BINS,
    MAX_MODES,
    WHOLE,
)
from poletrack.modes._workspace import FIT, SAMPLES, TARGET, Workspace
from poletrack.pade import nearest_pole_tests

MAX_ROWS = MAX_MODES + MAX_MODES // 2


@subroutine
def report(work: Workspace, start: int, at: float, rows: np.ndarray) -> int:
    """Write the rows of a fit that begins at sample `start`, by rising frequency, and count them.

    `rows` needs room for one more.
    """
    found, is_whole = 0, work.count <= WHOLE
    _group(work)
    for j in range(work.components):
        line = work.models[FIT, j]
        if line.kind != MODE or line.is_noise:
            continue
        for merged in range(2 if line.group == j + 1 else 1):
            describe(work, line, merged > 0, at - start, rows[found])
            if is_whole:
                pole = cmath.exp(line.exponent[1] / work.count)
                work.poles[found] = pole if work.is_complex else complex(pole.real, abs(pole.imag))
            else:  # `describe` has left the mode and the residual in the target.
                length, decimation = decimate(work, TARGET, line, 2 * LOCAL_BINS)
                work.poles[0] = math.exp(min(line.exponent[1].real * decimation / work.count, 9.0))
                nearest_pole_tests(work.band[:length], work.poles[:1], work.tests[found:])
            rows[found].start, rows[found].stop = start, start + work.count + work.order
            found += 1
    if is_whole and found:
        samples, mean = work.band[: work.count], 0.0
        for k in range(0 if work.is_complex else work.count):
            mean += work.series[SAMPLES, 0, start + k] / work.count
        for k in range(work.count):
            samples[k] = get(work.series[SAMPLES], start + k) - mean
        nearest_pole_tests(samples, work.poles[:found], work.tests[0:])

    for j in range(found):
        distance, instability = work.tests[j, 0], work.tests[j, 1]
        rows[j].doublet_distance = distance if distance < math.inf else 0.0
        rows[j].instability = instability if instability < math.inf else 0.0
        place, rows[found] = j, rows[j]
        while place and rows[place - 1].frequency > rows[found].frequency:
            rows[place] = rows[place - 1]
            place -= 1
        rows[place] = rows[found]
    return found


@subroutine
def _group(work: Workspace) -> None:
    """In a stream, give the modes beside a stronger one its number, if they may be its sidebands.

    One window cannot tell a pair from a line that changes. The linker can, by the windows before.
    """
    fit = work.models[FIT, : work.components]
    for j in range(len(fit)):
        fit[j].group, work.visited[j] = 0, fit[j].kind != MODE or fit[j].is_noise
    for _ in range(len(fit) if work.in_stream else 0):
        head = -1
        for j in range(len(fit)):
            if not work.visited[j] and (head < 0 or fit[j].energy > fit[head].energy):
                head = j
        if head < 0:
            break
        work.visited[head] = True
        for j in range(len(fit)):
            bins = abs(separation(fit[j], fit[head], work.count)) / (2 * math.pi)
            # Sidebands fall with distance, so far ones are weak: by 20 dB at 3 bins.
            is_sideband = bins < LOCAL_BINS and fit[j].energy * bins**4 < fit[head].energy
            if not work.visited[j] and (bins < 0.75 * CLOSE or is_sideband):
                fit[j].group, fit[head].group, work.visited[j] = head + 1, head + 1, True
