"""Windows that are chosen by looking at a recording."""

import numpy as np

from poletrack import SettingsError
from poletrack._settings import MAX_WINDOW, Analysis
from poletrack.files import Recording
from poletrack.stream import EXCERPT, SURVEYED_CHANNELS, Choice, Plan, choose_window

_FEWEST_IN_WINDOW = 3  # With fewer cycles, a window confuses a wave with drift.
_FEWEST_IN_ALL = 2
_LEAST_SHARE = 0.5  # Of the power. A square wave's fundamental has 0.81, and a sawtooth's 0.61.
_POOR_SHARE, _FAR = 0.2, 4  # Of the best concentration, and of the length that would be chosen.


def choice_for(recording: Recording, analysis: Analysis) -> Choice:
    """Choose a window from the start of a recording."""
    if recording.length is None:
        raise SettingsError(
            "--window auto has to read the samples twice, which a pipe does not allow: "
            "save them to a file, or give --window a length"
        )
    step = -(-len(recording.channels) // SURVEYED_CHANNELS)
    blocks, count = [[np.empty(0)] * len(recording.channels[::step])], 0
    for block in recording.blocks():
        blocks.append(block[::step])
        if (count := count + len(block[0])) >= EXCERPT:
            break
    channels = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    return choose_window(channels, recording.channels[0].rate, analysis.band)


def better_window(recording: Recording, plan: Plan) -> Choice | None:
    """The automatic choice, if the plan's window is far from it and suits the signal poorly."""
    if recording.length is None or plan.analysis.whiten:
        return None
    choice = choice_for(recording, plan.analysis)
    if not choice.concentration or 1 / _FAR < choice.window / plan.window < _FAR:
        return None
    nearest = min(choice.concentration, key=lambda length: abs(np.log(length / plan.window)))
    # A line that is steady and clear gains from a longer window, but has no need of one.
    is_clear = choice.window > plan.window >= choice.least
    return choice if choice.concentration[nearest] < _POOR_SHARE and not is_clear else None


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
