"""A window's Padé poles as candidates for modes: screened, and ranked against a residual."""

import cmath
import math

import numpy as np

from poletrack import pade
from poletrack._jit import kernel
from poletrack.modes._model import DECAY, MAX_DAMPING, TURN, overlap, separation
from poletrack.modes._noise import whiten, whitened_energy
from poletrack.modes._problem import Fit, Problem

STABLE = 0.5
"""Instability below which a pole counts as stable."""

_QUIET_POLE = 5.0
"""The energy, in noise variances, that a third of the poles of noise stay below."""
_PROMINENT = 300.0
"""Poles with this many noise variances of energy are screened before anything is fitted."""
_SPIKE = 0.4
"""A pole that is damped by more than this in a sample is never firm: noise has many such."""
_GROUP_RANGE, _SIDE_LOBE = 0.2, 8.0
"""Candidates go in together if they reach this share of the best, and this multiple of leakage."""
_OFF_AXIS = 1.5
"""The TURN at which the search starts from a real pole, because the axis itself is a saddle."""


class Poles:
    """The Padé poles of a window, whose two tests are made on demand."""

    def __init__(self, samples: np.ndarray) -> None:
        self.count = len(samples)
        self.is_complex = samples.dtype.kind == "c"
        self.solved = pade.solve_window(samples)
        self.index, self.shapes = _as_shapes(self.solved.poles, self.count, self.is_complex)
        self._tests: dict[int, tuple[float, float]] = {}

    def tests(self, index: np.ndarray) -> np.ndarray:
        """Return the doublet distance and instability of the poles at `index`, as two columns."""
        wanted = index.tolist()
        if untested := [j for j in wanted if j not in self._tests]:
            distances, instabilities = pade.pole_tests(self.solved, np.array(untested))
            self._tests.update(
                zip(untested, zip(distances, instabilities, strict=True), strict=True)
            )
        return np.array([self._tests[j] for j in wanted]).reshape(-1, 2)

    def pass_screen(self, chosen: np.ndarray) -> np.ndarray:
        """Those of the `chosen` candidates that stay put and have no zero on top of them."""
        if not len(chosen):
            return chosen
        tests = self.tests(self.index[chosen]).tolist()
        decays = self.shapes[chosen, DECAY].tolist()
        # A growing mode always has a zero beside it.
        passes = [
            instability < STABLE and (decay < 0 or distance > instability)
            for (distance, instability), decay in zip(tests, decays, strict=True)
        ]
        return chosen[passes]

    def origins(self, shapes: np.ndarray) -> np.ndarray:
        """For each mode, the candidate that it stands for. No two share one."""
        return _match(shapes, self.shapes, self.count)


class Candidates:
    """The poles, weighed against one model of the noise."""

    def __init__(self, poles: Poles, problem: Problem) -> None:
        self.poles, self.problem = poles, problem
        self.starts, self._steps, self._norms, self.energies = _weigh(
            poles.shapes,
            poles.solved.amplitudes[poles.index],
            problem.noise.filters,
            problem.count,
            problem.is_complex,
        )
        rank = problem.count // (3 if problem.is_complex else 6)
        quiet = np.sort(self.energies)[-rank - 1] if rank < len(self.energies) else 0.0
        self.noise_variance = max(float(quiet) / _QUIET_POLE, problem.least_variance)
        """A rough figure that no mode's leakage disturbs, from the weaker third of the poles."""

    def firm(self) -> np.ndarray:
        """The candidates that stand far above the noise and pass the screen, strongest first."""
        problem = self.problem
        chosen = _prominent(
            self.poles.shapes, self.energies, self.noise_variance, problem.count, problem.is_complex
        )
        return self.poles.pass_screen(chosen[: problem.max_modes])

    def best_for(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Return the shapes that explain most of the residual, and each one's gain, best first.

        None of them is merely a side lobe of one before it.
        """
        problem = self.problem
        gains = _gains(fit.residual, problem.count, problem.noise.filters, self._steps, self._norms)
        least = 0.8 * problem.mode_price * min(fit.variance, self.noise_variance)
        return _distinct(self.starts, gains, least, problem.max_modes - len(fit), problem.count)


@kernel
def _as_shapes(poles: np.ndarray, count: int, is_complex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the index and shape of each pole; in a real window, of one of each conjugate pair."""
    index, shapes = np.empty(len(poles), np.int64), np.zeros((len(poles), 3))
    used = 0
    for j in range(len(poles)):
        turn = cmath.phase(poles[j]) * count
        if not is_complex:
            if abs(poles[j].imag) * count < 1e-3 * abs(poles[j]):
                turn = 0.0 if poles[j].real > 0 else math.pi * count
            elif turn < 0:
                continue
        damping = -math.log(max(abs(poles[j]), 1e-300))
        index[used] = j
        shapes[used, DECAY] = min(max(damping, -MAX_DAMPING), MAX_DAMPING) * count
        shapes[used, TURN] = turn
        used += 1
    return index[:used], shapes[:used]


@kernel
def _weigh(
    shapes: np.ndarray, amplitudes: np.ndarray, filters: np.ndarray, count: int, is_complex: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return starts for the search, their steps and norms for `_gains`, and each pole's energy.

    Noise moves a weak pole's radius more than its angle, so each is also tried on the unit circle.
    """
    poles = len(shapes)
    starts, steps = np.zeros((2 * poles, 3)), np.empty((3, 2 * poles), np.float32)
    norms, energies = np.empty(2 * poles), np.empty(poles)
    for i in range(2 * poles):
        decay, turn = shapes[i, DECAY] if i < poles else 0.0, shapes[i % poles, TURN]
        if not is_complex:
            turn = min(max(turn, _OFF_AXIS), math.pi * count - _OFF_AXIS)
        starts[i, DECAY], starts[i, TURN] = decay, turn
        pole = cmath.exp(complex(-decay, turn) / count)
        step = pole.conjugate() if decay >= 0 else 1 / pole.conjugate()
        steps[0, i], steps[1, i], steps[2, i] = step.real, step.imag, decay < 0
        norms[i] = whitened_energy(filters, pole, count) * (1.0 if is_complex else 0.5)
        if i < poles:
            energies[i] = abs(amplitudes[i]) ** 2 * norms[i] * (1.0 if is_complex else 4.0)
    return starts, steps, norms, energies


@kernel
def _gains(
    residual: np.ndarray, count: int, filters: np.ndarray, steps: np.ndarray, norms: np.ndarray
) -> np.ndarray:
    """``|<W v, residual>|^2 / |W v|^2`` for every start v at once, by Horner's rule.

    A decaying waveform is summed from the window's end, and a growing one from its start. Single
    precision is enough to rank them.
    """
    exact, weighted = residual.copy(), np.zeros(2 * count, np.float32)
    whiten(filters, exact, count, True)
    for k in range(len(exact)):
        weighted[k] = exact[k]
    step_re, step_im, grows = steps[0], steps[1], steps[2]
    re, im = np.zeros(len(norms), np.float32), np.zeros(len(norms), np.float32)
    for k in range(count):
        early_re, late_re = weighted[k], weighted[count - 1 - k]
        early_im, late_im = weighted[count + k], weighted[2 * count - 1 - k]
        for i in range(len(norms)):
            x, y = re[i], im[i]
            re[i] = x * step_re[i] - y * step_im[i] + (early_re if grows[i] else late_re)
            im[i] = x * step_im[i] + y * step_re[i] + (early_im if grows[i] else late_im)
    gains = np.empty(len(norms))
    for i in range(len(norms)):
        gains[i] = (np.float64(re[i]) ** 2 + np.float64(im[i]) ** 2) / norms[i]
    return gains


@kernel
def _distinct(
    starts: np.ndarray, gains: np.ndarray, least: float, most: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pick starts by their gain, down to `least`, and pass over the side lobes of those picked."""
    shapes, kept = np.empty((most, 3)), np.empty(most)
    used = 0
    while used < most and len(gains):
        best = _largest(gains)
        if not gains[best] > least:
            break
        for which in range(3):
            shapes[used, which] = starts[best, which]
        kept[used] = gains[best]
        least = max(least, _GROUP_RANGE * kept[0])
        for i in range(len(gains)):
            if gains[i] > least:
                leakage = kept[used] * overlap(starts[i], starts[best], count)
                gains[i] *= gains[i] > _SIDE_LOBE * leakage
        used += 1
    return shapes[:used], kept[:used]


@kernel
def _prominent(
    shapes: np.ndarray, energies: np.ndarray, variance: float, count: int, is_complex: bool
) -> np.ndarray:
    """The poles that are worth screening, strongest first."""
    eligible = np.zeros(len(shapes))
    found = 0
    for j in range(len(shapes)):
        decay = abs(shapes[j, DECAY])
        is_offset = not is_complex and decay + shapes[j, TURN] < 1  # which has a row of its own
        # Noise makes short spikes that cancel each other, and the shorter the larger.
        if energies[j] > _PROMINENT * max(decay / 2, 1) * variance and not is_offset:
            eligible[j] = energies[j] * (decay < _SPIKE * count)
            found += eligible[j] > 0
    order = np.empty(found, np.int64)
    for i in range(found):
        order[i] = _largest(eligible)
        eligible[order[i]] = 0
    return order


@kernel
def _largest(values: np.ndarray) -> int:
    best = 0
    for i in range(len(values)):
        if values[i] > values[best]:
            best = i
    return best


@kernel
def _match(shapes: np.ndarray, poles: np.ndarray, count: int) -> np.ndarray:
    """Give each shape in turn the nearest pole that is left, or the nearest if none is."""
    origins = np.zeros(len(shapes), np.int64)
    taken = np.zeros(len(poles))
    for j in range(len(shapes)):
        least = np.inf
        for i in range(len(poles)):
            radial = shapes[j, DECAY] - poles[i, DECAY]
            distance = separation(shapes[j], poles[i], count) ** 2 + radial**2 + taken[i]
            if distance < least:
                least, origins[j] = distance, i
        taken[origins[j]] = 1e30
    return origins
