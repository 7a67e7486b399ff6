"""The loop that analyses recordings, which `track`, `analyze` and the commands all use."""

from collections.abc import Callable, Sequence
from contextlib import closing

from poletrack.offline._pools import Pool
from poletrack.offline._shares import are_at_hand, shared_steps, suits_shares
from poletrack.offline._sinks import MOST_SKETCHES
from poletrack.offline._steps import PlannedStep, Plans, arranged, cut, steps, with_events
from poletrack.offline._tally import Tally
from poletrack.stream import compile_search

Sink = Callable[[PlannedStep], None]
Progress = Callable[[int, int | None], None]
"""A callback that takes the number of samples analysed and the total, which is None if unknown."""


def run(
    plans: Plans,
    pool: Pool,
    sinks: Sequence[Sink],
    *,
    events: bool = False,
    together: bool = False,
    spectrograms: bool = False,
    progress: Progress | None = None,
) -> Tally:
    """Analyse the recordings, pass every step to each of the `sinks`, and return the counts.

    A step is one piece of a stream's output, such as some rows, a gap or some events. Recordings
    are processed one after another or, with `together`, interleaved in order of time. The steps and
    their order do not depend on the pool. `events` turns on event detection, and `spectrograms`
    adds a spectrogram for each of the first `MOST_SKETCHES` streams.
    """
    every = [plan for each in plans.values() for plan in each]
    lengths = [(recording.length or 0) * len(each) for recording, each in plans.items()]
    tally, total = Tally(every), sum(lengths) if all(lengths) else None
    sketched, lacks_events = every[: MOST_SKETCHES * spectrograms], events
    if not pool.has_processes:
        compile_search(every[0].analysis)
    if _takes_whole_streams(pool, plans, together):
        # Coincidences and ruptures span streams, so with them this process detects all events.
        analyses = (plan.analysis for plan in every)
        lacks_events = events and any(one.coincidence or one.watches_fronts for one in analyses)
        in_shares = events and not lacks_events
        source = shared_steps(plans, pool, sketched, events=in_shares, together=together)
    else:
        cuts = arranged([cut(*pair) for pair in plans.items()], together=together)
        source = steps(cuts, pool, sketched)
    with closing(source):
        for step in with_events(source, every) if lacks_events else source:
            for take in (tally.add, *sinks):
                take(step)
            if progress:
                progress(tally.samples, total)
    return tally


def _takes_whole_streams(pool: Pool, plans: Plans, together: bool) -> bool:
    return (
        pool.has_processes
        and suits_shares(plans, pool.workers(), together=together)
        and pool.executor.submit(are_at_hand, [recording.recipe for recording in plans]).result()
    )
