"""The whole treatment of one window: scale, solve, screen, confirm, refine, describe."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from poletrack._jit import kernel
from poletrack.modes._candidates import Candidates, Poles
from poletrack.modes._confirm import confirm
from poletrack.modes._describe import describe, fold, oscillations
from poletrack.modes._noise import WHITE, Noise
from poletrack.modes._problem import Fit, Problem

_RESOLUTION = 1e-10
"""Detail below this share of a window's swing is taken to be rounding."""
_BAND_RESOLUTION = 2e-6
"""Under a band, it is taken to be what leaks through the filter."""
_OVERSTATED = 1.5
"""A background is doubted if its poles hold fewer variances than this. Those of noise hold 7."""
_FIRST_CHALLENGE, _CHALLENGE_STEPS = 6, 50
"""The modes (unless more are firm) and steps with which white noise must win, to be given more."""


@dataclass(frozen=True)
class Window:
    """What was found in one window."""

    poles: Poles
    fit: Fit
    scale: float
    """The fit's unit, in units of the input."""
    modes: np.ndarray
    """The `SAMPLE_MODE` of every term of the fit."""
    kinds: np.ndarray
    origins: np.ndarray
    """The index of the Padé pole that each term stands for."""

    def oscillations(self) -> np.ndarray:
        """The modes to report, by rising frequency."""
        return oscillations(self.modes, self.kinds)

    def description_length(self) -> float:
        """That of the fit, in units of the input: comparable between parts of a window."""
        return self.fit.description_length() + 2 * len(self.fit.residual) * math.log(self.scale)

    def noise_length(self) -> float:
        """What one sample of the residual adds to that."""
        parts = 2 if self.poles.is_complex else 1
        return parts * (math.log(self.fit.variance) + 2 * math.log(self.scale) + 1)


def examine(
    samples: np.ndarray,
    at: float,
    *,
    false_alarm: float,
    noise: Noise = WHITE,
    share: float = 1.0,
    effort: float = 1.0,
) -> Window:
    """Find the modes of finite float64 or complex128 `samples`, with their values at sample `at`.

    `false_alarm` holds for a band with this `share` of all frequencies. `effort` is the share of
    the usual limit on work.
    """
    is_complex = samples.dtype.kind == "c"
    numbers, scale, rounding = _normalised(samples.view(np.float64), not is_complex)
    samples = numbers.view(samples.dtype)
    rounding = max(rounding, _RESOLUTION if share == 1 else _BAND_RESOLUTION)
    poles, noise = Poles(samples), noise.for_window(len(samples))
    floor = max(rounding, min(noise.level / scale, 1e100))
    problem = partial(Problem, samples, false_alarm=false_alarm, share=share, effort=effort)
    candidates = Candidates(poles, problem(noise, floor))
    fit = confirm(candidates)

    if noise is not WHITE:
        # A background cannot go below about 1e-6 of the window, so neither may its rival.
        white = problem(WHITE, max(rounding, min(floor, 1e-6)))
        fit = _challenged(fit, candidates, Candidates(poles, white))

    assessment = fit.assessment
    fold(fit.shapes, fit.amplitudes, len(samples), is_complex)
    modes, kinds = describe(
        fit.shapes, fit.amplitudes, assessment, fit.variance, len(samples), is_complex, at, scale
    )
    origins = poles.index[poles.origins(fit.shapes)]
    modes["doublet_distance"], modes["instability"] = poles.tests(origins).T
    return Window(poles, fit, scale, modes, kinds, origins)


def _challenged(fit: Fit, candidates: Candidates, unwhitened: Candidates) -> Fit:
    """Return `fit`, or a fit in white noise if the background turns out to be made of modes.

    Dense or broad modes can pass for the colour of the noise. Then they and white noise make the
    shorter description of the window, which for truly coloured noise they do not.
    """
    white = unwhitened.problem
    if len(fit) and white.fit(fit.shapes, fit.free).description_length() < fit.description_length():
        return confirm(unwhitened)
    if not _in_doubt(candidates, unwhitened, fit):
        return fit
    most, effort = white.max_modes, white.effort
    first = max(len(unwhitened.firm()) + 2, _FIRST_CHALLENGE, white.count // 40)
    white.max_modes, white.effort = min(first, most), min(_CHALLENGE_STEPS * first**2, effort)
    rival = confirm(unwhitened)
    if rival.description_length() >= fit.description_length():
        return fit
    if len(rival) >= first or white.effort < 0:
        white.max_modes, white.effort = most, effort
        return confirm(unwhitened)
    return rival


def _in_doubt(candidates: Candidates, unwhitened: Candidates, fit: Fit) -> bool:
    """Whether poles are far weaker than a loud background says, or the strongest is ignored."""
    poles = candidates.poles
    if len(poles.solved.poles) < poles.count // 2:  # the window has no noise at all
        return len(poles.index) > len(fit)
    loud = (candidates.energies / (unwhitened.energies + 1e-300)).argsort()
    typical = math.exp(np.log(candidates.energies[loud[: len(loud) // 3 + 1]] + 1e-300).mean())
    if typical < _OVERSTATED * candidates.problem.least_variance:
        return True
    strongest = unwhitened.energies.argsort()[-1:]
    return strongest not in poles.origins(fit.shapes) and len(poles.pass_screen(strongest)) > 0


@kernel
def _normalised(numbers: np.ndarray, centre: bool) -> tuple[np.ndarray, float, float]:
    """Return the numbers scaled to a peak of 1, the scale, and the size of their rounding errors.

    Centring only keeps precision: the fit still has a row for the offset.
    """
    peak, single = 0.0, True
    for value in numbers:
        peak = max(peak, abs(value))
        single &= np.float32(value) == value
    scaled = np.zeros(len(numbers))
    if peak == 0:
        return scaled, 1.0, 1.0
    mean = swing = 0.0
    for k in range(len(numbers)):
        scaled[k] = numbers[k] / peak
        mean += scaled[k]
    for k in range(len(numbers)):
        scaled[k] -= mean / len(numbers) if centre else 0.0
        swing = max(swing, abs(scaled[k]))
    rounding = 2.0**-24 if single else 2.0**-51
    swing = max(swing, rounding)
    for k in range(len(numbers)):
        scaled[k] /= swing
    return scaled, peak * swing, rounding / swing
