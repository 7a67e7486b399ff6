"""Where the steps of a run go. Each file is complete only if its block ends without an error."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from poletrack._tables import ROW, with_stream
from poletrack.files import open_table
from poletrack.stream import EVENT, Holes, Plan
from poletrack_services.offline.tracking import End, Events, Found, Step

Sink = Callable[[Step], None]


@contextmanager
def rows(path: Path | None) -> Iterator[Sink]:
    with open_table(path, ROW) as table:

        def take(step: Step) -> None:
            plan, item = step
            if isinstance(item, Found) and len(item.rows):
                table.write(with_stream(plan.stream.name, item.rows))

        yield take


@contextmanager
def events(path: Path) -> Iterator[Sink]:
    with open_table(path, EVENT) as table:

        def take(step: Step) -> None:
            if isinstance(item := step[1], Events):
                table.write(item.table)

        yield take


@contextmanager
def picture(path: Path, plans: Sequence[Plan]) -> Iterator[Sink]:
    from poletrack import plots

    sketches = {plan.stream.name: plots.Sketch(plan) for plan in plans}

    def take(step: Step) -> None:
        plan, item = step
        if isinstance(item, Found) and (sketch := sketches.get(plan.stream.name)):
            sketch.add(item.batch, item.rows)
        elif isinstance(item, Events):
            for sketch in sketches.values():
                sketch.mark(item.table)

    with plots.open_figure(path) as figure:
        yield take
        plots.draw_tracks(figure, list(sketches.values()))


def progress(advance: Callable[[int], None]) -> Sink:
    """Call `advance` with the number of input samples that each step gets through."""
    reached: dict[Plan, int] = {}

    def take(step: Step) -> None:
        plan, item = step
        if isinstance(item, Events | Holes):
            return
        if isinstance(item, Found):
            position = (item.batch.first + len(item.batch)) * plan.hop
        else:
            position = item.length if isinstance(item, End) else item.stop
        advance(position - reached.get(plan, 0))
        reached[plan] = position

    return take
