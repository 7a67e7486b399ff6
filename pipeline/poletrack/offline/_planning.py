"""Making a `Plan` for each stream of some recordings, and notes on unsuitable settings.

Unlike a live stream, a recording can be examined beforehand to choose or check its window.
"""

import fnmatch
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from poletrack.core import MAX_WINDOW, MIN_WINDOW, SettingsError
from poletrack.core.settings import AUTO, MAX_LOOKAHEAD, Analysis, Config, Plan, most_samples
from poletrack.files import Recording
from poletrack.offline._auto import EXCERPT, MOST_EXCERPTS, SURVEYED_CHANNELS, Choice, choose_window
from poletrack.offline._steps import Plans
from poletrack.offline._tally import refuse_if_all_short

Note = Callable[[str], None]

_FEWEST_IN_WINDOW = 3
"""A wave with fewer cycles than this in a window is too slow, as the fit confuses it with drift."""
_FEWEST_IN_ALL = 2
"""The minimum number of cycles of a slow wave in a recording that is taken as a single window."""
_LEAST_SHARE = 0.5
"""The minimum fraction of a channel's power that a slow wave must hold. It admits the usual test
waveforms: the fundamental holds 0.81 of a square wave's power, and 0.61 of a sawtooth's."""
_LOOKAHEAD = 24
"""The lookahead that an automatic window comes with, in window lengths."""
_FEWEST_TO_CONFIRM = 12
"""The minimum length of a recording, in windows, for an automatic lookahead. A shorter recording
has too few windows to confirm a faint track."""
_POOR_SHARE, _FAR = 0.2, 4
"""The default window is reported as unsuitable if its concentration is below `_POOR_SHARE` of the
best, and its length differs from the automatic choice by a factor of `_FAR` or more."""


def plain_plans(recordings: Sequence[Recording], settings: Analysis, note: Note) -> Plans:
    """Return a plan for each stream of each recording, after resolving any automatic window.

    Unlike `plan_recordings`, this makes no other adjustment, so the plans match a live stream's.
    """
    plans: dict[Recording, list[Plan]] = {}
    chosen: dict[tuple[Analysis, Recording | None], Analysis] = {}
    for one in recordings:
        is_joint = settings.for_stream(one.streams(True)[0].name).joint
        for stream in one.streams(is_joint):
            analysis = settings.for_stream(stream.name)
            if analysis.joint != is_joint:
                raise SettingsError(
                    "`joint` must be the same for all channels of a recording, but it differs "
                    f"for {stream.name!r}"
                )
            # Coincidences need the same window in all streams, so the first recording chooses it.
            if (key := (analysis, None if analysis.coincidence else one)) not in chosen:
                chosen[key] = _definite(one, analysis, note)
            plans.setdefault(one, []).append(Plan(stream, chosen[key]))
    return plans


def plan_recordings(
    recordings: Sequence[Recording], settings: Analysis, note: Note, *, may_widen: bool = True
) -> Plans:
    """Return a plan for each stream of each recording, and `note` any unsuitable settings.

    Raise `InputError` if every stream is shorter than its window. With `may_widen`, the default
    window is also adapted: it is shortened if a band makes it too long for the recording, and
    widened to the whole recording for a slow wave.
    """
    plans = dict(plain_plans(recordings, settings, note))
    every = [plan for each in plans.values() for plan in each]
    for hint in (*_idle_tables(settings, every), *_idle_settings(every)):
        note(hint)
    analyses = {one: {plan.analysis for plan in plans[one]} for one in recordings if may_widen}
    free = [one for one, each in analyses.items() if len(each) == 1 and _needs_advice(each.pop())]
    for recording in free:
        plans[recording] = _shortened(recording, plans[recording], note)
    refuse_if_all_short([(plan, one.length) for one in recordings for plan in plans[one]])
    for recording in free:
        first = plans[recording][0]
        usual, is_default = first.window, settings.for_stream(first.stream.name).window is None
        plans[recording] = _widened(recording, plans[recording])
        if names := [plan.stream.name for plan in plans[recording] if plan.window != usual]:
            which = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
            note(
                f"the wave in {which} is too slow for windows of {usual} samples, "
                f"so all {recording.length} are taken as one window"
            )
        elif is_default and (better := _better_window(recording, first)):
            note(
                f"the default window of {usual} samples suits {recording.channels[0].name} badly; "
                f"`window='auto'` would choose `window={better.window}, hop={better.hop}`"
            )
    return plans


def _needs_advice(analysis: Analysis) -> bool:
    """Say whether the window's length should be checked against the signal.

    The check does not apply to ambient analysis, or to a pipe that is only watched for ruptures.
    """
    return not (analysis.ambient or (analysis.watches_fronts and not analysis.baseline))


def _idle_tables(settings: Analysis, plans: Sequence[Plan]) -> Iterator[str]:
    """Yield a note for each [[streams]] table that applies to no stream."""
    globs = [glob for glob, _ in settings.analyses[:-1]] if isinstance(settings, Config) else []
    names = [plan.stream.name for plan in plans]
    used = {next((x for x in globs if fnmatch.fnmatchcase(name, x)), None) for name in names}
    for glob in (glob for glob in globs if glob not in used):
        near = [name for name in names if fnmatch.fnmatchcase(name.lower(), f"{glob.lower()}*")]
        if any(fnmatch.fnmatchcase(name, glob) for name in near):
            yield f"the [[streams]] table for {glob!r} is not used, as an earlier one matches first"
        else:
            cure = f"their names are like {(near or names)[0]!r}"
            yield f"the [[streams]] table for {glob!r} matches no stream: {cure}"


def _idle_settings(plans: Sequence[Plan]) -> Iterator[str]:
    """Yield a note for each setting that cannot have its intended effect on these streams."""
    if len(plans) > 1 and all(plan.analysis.joint and plan.stream.width == 1 for plan in plans):
        yield (
            "`joint` only joins channels within one recording, and each of these recordings has "
            "one channel: make them the columns of one table"
        )
    for plan in [plan for plan in plans if plan.analysis.coincidence][:1]:
        if plan.analysis.whiten and not plan.ranking:
            yield (
                "the matched-filter search is off because of `joint` or a long `window`, so weak "
                "bursts may be missed"
            )
        if plan.analysis.coincidence and len(plans) < (count := plan.analysis.coincidence.streams):
            yield f"a coincidence needs {count} streams, and there are only {len(plans)}"
    for pipe in {plan.analysis.pipe: None for plan in plans if plan.analysis.pipe}:
        own = (plan.stream for plan in plans if plan.analysis.pipe == pipe)
        names = [name for stream in own for name in stream.channels or (stream.name,)]
        for glob in (glob for glob, _ in pipe.sensors if not fnmatch.filter(names, glob)):
            yield f"the sensor {glob!r} matches no stream: their names are like {names[0]!r}"


def _definite(recording: Recording, analysis: Analysis, note: Note) -> Analysis:
    """Return the settings with a definite window length, chosen from the recording if needed.

    A length is chosen for ``window='auto'``, and for `ambient` without a `window`.
    """
    if analysis.ambient and analysis.window in (None, AUTO):
        return analysis.model_copy(update={"window": _ambient_window(recording, analysis, note)})
    if analysis.window != AUTO:
        return analysis
    choice, first = _choice_for(recording, analysis), recording.channels[0]
    chosen = {"window": choice.window, "hop": analysis.hop or choice.hop}
    if analysis.lookahead is None and (
        wait := _lookahead(recording, analysis.model_copy(update=chosen))
    ):
        chosen["lookahead"] = wait
    is_clear = choice.concentration or choice.window == recording.length
    settings = ", ".join(f"{key}={value!r}" for key, value in chosen.items())
    note(
        f"for {first.name}, auto chose `{settings}` ({choice.window / first.rate:.3g} s a window)"
        + ("" if is_clear else ", since no oscillation stands out")
    )
    return analysis.model_copy(update=chosen)


def _lookahead(recording: Recording, analysis: Analysis) -> int:
    """Return the lookahead, in samples, that goes with an automatic window.

    The result is 0 for a short recording. It is also 0 with `joint`, which supports no lookahead,
    and with `baseline` or [coincidence], which need every window's rows.
    """
    if analysis.joint or analysis.baseline or analysis.coincidence:
        return 0
    plan = Plan(recording.streams(False)[0], analysis)
    is_long = (recording.length or 0) >= _FEWEST_TO_CONFIRM * plan.window
    return is_long * min(_LOOKAHEAD * plan.window, MAX_LOOKAHEAD * plan.hop)


def _ambient_window(recording: Recording, analysis: Analysis, note: Note) -> int:
    """Return the default ambient window: the recording's length, capped at the maximum window."""
    if recording.length is None:
        raise SettingsError(
            "`ambient` needs a `window` for piped input: the span to average, such as '10min'"
        )
    stream = recording.streams(analysis.joint)[0]
    window = min(recording.length, most_samples(stream, analysis))
    if window < recording.length:
        note(f"{stream.name} is too long for one ambient window, so `window={window}` is used")
    return max(window, MIN_WINDOW)


def _choice_for(recording: Recording, analysis: Analysis, *, is_quick: bool = False) -> Choice:
    """Choose a window length and a hop from the samples at the start of a recording.

    With `is_quick`, skip the extra search for faint passing lines, such as animal calls.
    """
    if recording.length is None:
        raise SettingsError(
            "`window='auto'` has to read the samples twice, which a pipe does not allow: "
            "save them to a file, or give `window` a length"
        )
    step = -(-len(recording.channels) // SURVEYED_CHANNELS)
    channels = recording.read(EXCERPT * (1 if is_quick else MOST_EXCERPTS), step)
    return choose_window(
        channels, recording.channels[0].rate, analysis.band, seeks_calls=not is_quick
    )


def _better_window(recording: Recording, plan: Plan) -> Choice | None:
    """Return the automatic choice if the plan's window suits the signal badly, or else None."""
    if recording.length is None or plan.analysis.whiten:
        return None
    if not _suits_badly(plan.window, _choice_for(recording, plan.analysis, is_quick=True)):
        return None
    choice = _choice_for(recording, plan.analysis)
    return choice if _suits_badly(plan.window, choice) else None


def _suits_badly(window: int, choice: Choice) -> bool:
    if not choice.concentration or 1 / _FAR < choice.window / window < _FAR:
        return False
    nearest = min(choice.concentration, key=lambda length: abs(np.log(length / window)))
    # A longer window would concentrate a clear, steady line further, but is not needed to find it.
    is_clear = choice.window > window >= choice.least
    return choice.concentration[nearest] < _POOR_SHARE and not is_clear


def _shortened(recording: Recording, plans: Sequence[Plan], note: Note) -> Sequence[Plan]:
    """Return plans with a window of a quarter of the recording, if the default window is too long.

    This applies only where a narrow band has set the default window, and the recording cannot fill
    that window and its filter. Otherwise the plans are returned unchanged.
    """
    plan, length = plans[0], recording.length or 0
    is_default = plan.analysis.band and not (plan.analysis.window or plan.analysis.whiten)
    if not (is_default and 4 * MIN_WINDOW <= length < plan.window + 2 * plan.lead and plan.lead):
        return plans
    note(
        f"{plan.stream.name} is too short for this band's default window, "
        f"so `window={length // 4}` is used"
    )
    shorter = plan.analysis.model_copy(update={"window": length // 4})
    return [Plan(each.stream, shorter) for each in plans]


def _widened(recording: Recording, plans: Sequence[Plan]) -> Sequence[Plan]:
    """Return the plans, with a window as long as the recording for channels with a slow wave.

    This applies to a channel that is mostly one sinusoid, of which the default window would hold
    too few cycles. That is common in oscilloscope captures. The plans are unchanged if the user has
    set `window`, `hop`, `band`, `whiten` or `joint`, or if the recording is too long for one
    window.
    """
    analysis, length = plans[0].analysis, recording.length or 0
    chosen = analysis.window or analysis.hop or analysis.band or analysis.whiten or analysis.joint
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
