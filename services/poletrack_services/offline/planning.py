"""A second choice of window, for a short recording of a slow wave."""

import numpy as np

from poletrack._settings import MAX_WINDOW, Analysis
from poletrack.files import Recording
from poletrack.stream import Plan

_FEWEST_IN_WINDOW = 3  # With fewer cycles, a window confuses a wave with drift.
_FEWEST_IN_ALL = 2
_LEAST_SHARE = 0.5  # Of the power. A square wave's fundamental has 0.81, and a sawtooth's 0.61.


def widened(recording: Recording, plans: list[Plan]) -> list[Plan]:
    """Take whole each channel that is mostly one wave, too slow for the default window.

    That is what a scope's screen holds. Nothing changes if the user has shaped the windows, or if
    the recording is too long for one.
    """
    analysis, length = plans[0].analysis, recording.length or 0
    chosen = analysis.window or analysis.hop or analysis.band or analysis.whiten
    if chosen or not plans[0].window < length <= MAX_WINDOW:
        return plans
    whole = Analysis.checked(analysis.model_dump() | {"window": length})
    return [
        Plan(plan.stream, whole) if _is_slow_wave(samples, plan.window) else plan
        for plan, samples in zip(plans, recording.read(), strict=True)
    ]


def _is_slow_wave(samples: np.ndarray, window: int) -> bool:
    if not np.isfinite(samples).all() or (samples == samples[0]).all():
        return False
    wave = samples - samples.mean()
    wave /= abs(wave).max()
    power = abs(np.fft.fft(wave, 4 * len(wave))) ** 2
    frequency = abs(np.fft.fftfreq(len(power))[power.argmax()])
    sides = 1 if np.iscomplexobj(wave) else 2
    share = sides * power.max() / (len(wave) * np.vdot(wave, wave).real)
    is_slow = _FEWEST_IN_ALL / len(wave) <= frequency < _FEWEST_IN_WINDOW / window
    return bool(is_slow and share >= _LEAST_SHARE)
