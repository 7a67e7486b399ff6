"""What ``analyze`` tells people besides its rows: its plans, the tracks in brief, and hints."""

import math
from collections.abc import Iterator, Sequence
from typing import TextIO

from poletrack import InputError
from poletrack._settings import AUTO, MIN_WINDOW, Analysis
from poletrack.files import Recording
from poletrack.stream import Plan
from poletrack_services.cli.console import say
from poletrack_services.cli.display import rounded, show_table
from poletrack_services.offline.planning import better_window, choice_for, widened
from poletrack_services.offline.summary import Counts, Summary

_MOST_TRACKS = 30
_MOST_NOTES = 8
_MOST_PLOTTED = 6
_FEWEST_WINDOWS = 5


def plan_streams(
    recordings: Sequence[Recording], analysis: Analysis, *, may_widen: bool = True
) -> dict[Recording, list[Plan]]:
    """Plan every channel, and tell the user of any change of window."""
    settings = {one: _chosen(one, analysis) for one in recordings}
    if analysis.window == AUTO and analysis.coincidence:  # Bursts must be seen alike to compare.
        settings = dict.fromkeys(recordings, settings[recordings[0]])
    plans = {one: [Plan(stream, settings[one]) for stream in one.channels] for one in recordings}
    refuse_if_all_short([(plans[one][0], one.length) for one in recordings])
    for recording in recordings if may_widen else ():
        usual = plans[recording][0].window
        plans[recording] = widened(recording, plans[recording])
        if names := [plan.stream.name for plan in plans[recording] if plan.window != usual]:
            which = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
            say(
                f"note: the wave in {which} is too slow for windows of {usual} samples, "
                f"so all {recording.length} are taken as one window"
            )
        elif analysis.window is None and (better := better_window(recording, plans[recording][0])):
            say(
                f"note: the default window of {usual} samples suits {recording.channels[0].name} "
                f"badly; --window auto would choose --window {better.window} --hop {better.hop}"
            )
    return plans


def _chosen(recording: Recording, analysis: Analysis) -> Analysis:
    """The settings, with an automatic window made definite and announced."""
    if analysis.window != AUTO:
        return analysis
    choice = choice_for(recording, analysis)
    window, hop = choice.window, analysis.hop or choice.hop
    first = recording.channels[0]
    why = (
        ""
        if choice.concentration or window == recording.length
        else ", since no oscillation stands out"
    )
    say(
        f"note: for {first.name}, auto chose --window {window} --hop {hop} "
        f"({window / first.rate:.3g} s){why}"
    )
    return analysis.model_copy(update={"window": window, "hop": hop})


def refuse_if_all_short(sized: Sequence[tuple[Plan, int | None]]) -> None:
    """Raise unless some stream, of these plans and lengths, may fill a window."""
    if all(length is not None and length < plan.window for plan, length in sized):
        plan, length = sized[0]
        raise InputError(_too_short(plan, length or 0))


def plotted(plans: Sequence[Plan]) -> Sequence[Plan]:
    if len(plans) > _MOST_PLOTTED:
        say(f"note: the plot shows {_MOST_PLOTTED} of {len(plans)} streams; choose with --channel")
    return plans[:_MOST_PLOTTED]


def report(
    summary: Summary, plans: Sequence[Plan], terminal: TextIO | None, *, saved: bool
) -> None:
    if terminal and summary.strongest(1):
        _show_tracks(summary, plans, terminal, saved)
    notes = [note for plan in plans for note in _notes(plan, summary.streams[plan.stream.name])]
    for note in notes[:_MOST_NOTES]:
        say(f"note: {note}")
    if len(notes) > _MOST_NOTES:
        say(f"note: {len(notes) - _MOST_NOTES} more notes like these are left out")


def _too_short(plan: Plan, length: int) -> str:
    cure = "give a shorter --window, or fit it whole with `poletrack modes`"
    if length < MIN_WINDOW:
        cure = f"the least that can be analysed is {MIN_WINDOW}"
    name = plan.stream.name
    return f"{name} has {length} samples, so it is shorter than a window of {plan.window}; {cure}"


def _notes(plan: Plan, counts: Counts) -> Iterator[str]:
    name, is_default = plan.stream.name, plan.analysis.window is None
    if counts.gaps:
        gaps = "a gap" if counts.gaps == 1 else f"{counts.gaps} gaps"
        yield f"{name} lacks {counts.missing:,} of its {counts.samples:,} samples, in {gaps}"
    if counts.filled:
        yield f"{name} lacks {counts.filled:,} samples in short holes, which were fitted across"
    if counts.left_out:
        yield f"{counts.left_out:,} windows of {name} are left out: they lack over --max-missing"
    if counts.missing == counts.samples:
        return
    if counts.samples < plan.window:
        yield _too_short(plan, counts.samples)
    elif not counts.windows:
        needed = plan.window + 2 * plan.lead
        takers = "a window and its filters need" if plan.lead else "a window needs"
        yield f"{name} lacks the {needed} unbroken samples that {takers}; give a shorter --window"
    elif counts.rows <= _by_chance(plan, counts) and not counts.events:
        found = "no more modes than noise would give" if counts.rows else "no modes"
        yield (
            f"{name} has {found} in {counts.windows:,} windows of {plan.window} samples; try a "
            f"longer --window (such as {4 * plan.window}) for weak or slow oscillations, a shorter "
            "one for brief ones, --band LOW HIGH round the frequency you expect, or a larger "
            "--false-alarm"
        )
    elif is_default and plan.window < counts.samples and counts.windows < _FEWEST_WINDOWS:
        yield (
            f"{name} fills only {counts.windows} of the default windows of {plan.window} samples; "
            f"to follow an oscillation that changes, try --window {plan.window // 4}"
        )


def _by_chance(plan: Plan, counts: Counts) -> float:
    """The most rows that noise is likely to give, rounded so that a lone row is not dismissed."""
    expected = plan.analysis.false_alarm * counts.windows
    return expected + 2 * math.sqrt(expected) if expected >= 1 else 0


def _show_tracks(summary: Summary, plans: Sequence[Plan], terminal: TextIO, saved: bool) -> None:
    tracks = summary.strongest(_MOST_TRACKS)
    origin = min(plan.stream.start for plan in plans)
    origin = math.floor(origin) if origin > 1e6 else 0
    hop = min(plan.hop / plan.stream.rate for plan in plans)
    half = {plan.stream.name: plan.window / plan.stream.rate / 2 for plan in plans}
    places = max(1 - math.floor(math.log10(hop)), 0)
    headings = ["track", "from\ns", "to\ns", "windows", "frequency\nHz", "range\nHz"]
    headings += ["damping\n1/s", "amplitude", "SNR\ndB"]
    rows = (
        (
            track.stream,
            str(track.number),
            f"{track.first - half[track.stream] - origin:z.{places}f}",
            f"{track.last + half[track.stream] - origin:z.{places}f}",
            str(track.windows),
            rounded(track.mean("frequency"), 6),
            rounded(track.high - track.low, 2),
            rounded(track.mean("damping"), 3),
            rounded(track.mean("amplitude"), 3),
            f"{track.mean('snr_db'):.0f}",
        )
        for track in tracks
    )
    total = sum(counts.tracks for counts in summary.streams.values())
    caption = "Means along each track"
    caption += f", for the {len(tracks)} strongest of {total:,}." if total > len(tracks) else "."
    caption += f" Times are from {origin}." if origin else ""
    caption += "" if saved else " -o FILE saves every row."
    show_table(terminal, headings, rows, caption)
