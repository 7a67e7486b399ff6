"""Joint least-squares refinement of a window's modes, by variable projection.

The amplitudes are solved exactly for each trial of the shapes, and Levenberg-Marquardt steps move
the shapes. `target` is the whitened window throughout, and `free` marks the numbers that may move.
"""

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._linalg import dot, eliminate, extend_gram, solve_factored
from poletrack.modes._model import (
    DECAY,
    MAX_DAMPING,
    SWEEP,
    put_amplitude_rows,
    put_shape_rows,
    waveforms,
)

_MAX_STEPS = 200
"""Steps times modes."""
_HOPE = 4.0
_CONVERGED = 0.01
"""Stop when a step would gain less than this many noise variances for each mode."""


@kernel
def refine(
    target: np.ndarray,
    count: int,
    filters: np.ndarray,
    shapes: np.ndarray,
    free: np.ndarray,
    least_variance: float,
    needed: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, int]:
    """Return the best shapes nearby, their amplitudes, the residual, its energy, and the steps.

    It gives up early on a misfit that is not going to fall to the one `needed`.
    """
    rows = np.empty((2 + 5 * len(shapes), len(target)))
    gram = np.empty((len(rows), len(rows)))
    waves = waveforms(shapes, count)
    linear, amplitudes, residual, misfit = fit_amplitudes(target, waves, free, filters, rows, gram)
    # A large fit is refined again whenever it changes, so it need not go far each time.
    steps, most = 0, max(_MAX_STEPS // max(len(shapes), 4), 8)
    restraint, moving = 1e-4, len(shapes) > 0
    while moving:
        size = linear + put_shape_rows(rows[linear:], waves, amplitudes, free, filters)
        extend_gram(gram, rows, linear, size)
        eliminate(gram, linear, size, linear)
        curvature, slope = np.empty((size - linear, size - linear)), np.empty(size - linear)
        for i in range(len(slope)):
            slope[i] = dot(rows[linear + i], residual)
            for j in range(i + 1):
                curvature[i, j] = gram[linear + i, linear + j]
        enough = _CONVERGED * len(shapes) * max(misfit / len(target), least_variance)
        moving = False
        while steps < most:
            step = _restrained_step(curvature, slope, restraint)
            promised = dot(step, slope)
            if not promised > enough or (steps > 1 and misfit - _HOPE * promised > needed):
                break
            steps += 1
            moved = _moved(shapes, free, step, count)
            waves = waveforms(moved, count)
            trial = fit_amplitudes(target, waves, free, filters, rows, gram)
            gained = misfit - trial[3]
            if gained > 0:
                shapes, (_, amplitudes, residual, misfit) = moved, trial
                restraint *= 0.1 if gained > 0.25 * promised else 2.0
                moving = steps < most and gained > min(0.25 * promised, 10 * enough)
                break
            restraint = max(10 * restraint, 1e-6)
    return shapes, amplitudes, residual, misfit, steps


@kernel
def fit_amplitudes(
    target: np.ndarray,
    waves: np.ndarray,
    free: np.ndarray,
    filters: np.ndarray,
    rows: np.ndarray,
    gram: np.ndarray,
) -> tuple[int, np.ndarray, np.ndarray, float]:
    """Return the number of linear rows, the amplitudes, the residual and its energy.

    The rows are left in `rows`, and their Cholesky factor in `gram`.
    """
    size = put_amplitude_rows(rows, waves, free, filters)
    first = size - 2 * len(waves)
    extend_gram(gram, rows, 0, size)
    eliminate(gram, 0, size, size)
    amplitudes = np.zeros(len(waves), np.complex128)
    residual = target.copy()
    misfit = dot(residual, residual)
    update = np.empty(size)
    for _ in range(3):
        for i in range(size):
            update[i] = dot(rows[i], residual)
        solve_factored(gram, update)
        for i in range(size):
            row, weight = rows[i], update[i]
            for k in range(len(row)):
                residual[k] -= weight * row[k]
        for j in range(len(waves)):
            amplitudes[j] += complex(update[first + 2 * j], update[first + 2 * j + 1])
        before, misfit = misfit, dot(residual, residual)
        if not misfit < 1e-6 * before:  # otherwise rounding may be all that is left: go again
            break
    return size, amplitudes, residual, misfit


@kernel
def _restrained_step(curvature: np.ndarray, slope: np.ndarray, restraint: float) -> np.ndarray:
    system, step = curvature.copy(), slope.copy()
    for i in range(len(step)):
        system[i, i] *= 1 + restraint
    eliminate(system, 0, len(step), len(step))
    solve_factored(system, step)
    return step


@kernel
def _moved(shapes: np.ndarray, free: np.ndarray, step: np.ndarray, count: int) -> np.ndarray:
    """Apply `step`, but move no mode by much more than its own line width."""
    moved = shapes.copy()
    used = 0
    for j in range(len(shapes)):
        reach = np.pi + 0.5 * abs(shapes[j, DECAY])
        for which in range(3):
            if free[j, which]:
                limit = 4 * reach if which == SWEEP else reach
                moved[j, which] += min(max(step[used], -limit), limit)
                used += 1
        moved[j, DECAY] = min(max(moved[j, DECAY], -MAX_DAMPING * count), MAX_DAMPING * count)
    return moved
