"""The one driver of recordings, under `track`, `analyze` and the commands."""

from collections.abc import Callable, Sequence
from contextlib import closing

from poletrack.offline._pools import Pool
from poletrack.offline._steps import Plans, Step, steps, with_events
from poletrack.offline._tally import Tally

Sink = Callable[[Step], None]
Progress = Callable[[int, int | None], None]
"""Takes the samples that are done, and all that there are, which for a pipe is None."""


def run(
    plans: Plans,
    pool: Pool,
    sinks: Sequence[Sink],
    *,
    events: bool = False,
    together: bool = False,
    progress: Progress | None = None,
) -> Tally:
    """Analyse the recordings, and hand every step to each of the `sinks`.

    They are taken one after another, or with `together` side by side in time.
    """
    every = [plan for each in plans.values() for plan in each]
    lengths = [(recording.length or 0) * len(each) for recording, each in plans.items()]
    tally, total = Tally(every), sum(lengths) if all(lengths) else None
    with closing(steps(plans, pool, together=together)) as plain:
        for step in with_events(plain, every) if events else plain:
            for take in (tally.add, *sinks):
                take(step)
            if progress:
                progress(tally.samples, total)
    return tally
