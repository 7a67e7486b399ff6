"""The output files of an analysis.

Each context manager yields a sink: a function that takes the results as they are computed. The file
is complete only if the block ends without an error.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from poletrack import SettingsError
from poletrack.core.tables import ROW, SHAPE, shape_table, with_stream
from poletrack_services.cli.console import note

if TYPE_CHECKING:
    from poletrack.core.settings import Plan
    from poletrack.offline import PlannedStep, Plans, Sink

_Item = TypeVar("_Item")


@contextmanager
def rows(path: Path | None, *, dates: bool = False) -> Iterator["Sink"]:
    from poletrack.files import open_table
    from poletrack.stream import Found

    def take(step: "PlannedStep") -> None:
        plan, item = step
        if isinstance(item, Found) and len(item.rows):
            table.write(with_stream(plan.stream.name, item.rows))

    with open_table(path, ROW, dates=dates) as table:
        yield take


@contextmanager
def events(path: Path, *, dates: bool = False) -> Iterator["Sink"]:
    from poletrack.core.tables import EVENT
    from poletrack.files import open_table
    from poletrack.offline import Detected

    def take(step: "PlannedStep") -> None:
        if isinstance(item := step[1], Detected):
            table.write(item.table)

    with open_table(path, EVENT, dates=dates) as table:
        yield take


@contextmanager
def shapes(path: Path, *, dates: bool = False) -> Iterator["Sink"]:
    from poletrack.files import open_table
    from poletrack.stream import Found

    def take(step: "PlannedStep") -> None:
        plan, item = step
        if isinstance(item, Found) and len(item.rows):
            if not plan.analysis.joint:
                return
            named = with_stream(plan.stream.name, item.rows)
            table.write(shape_table(named, item.shapes, plan.stream.channels))

    with open_table(path, SHAPE, dates=dates) as table:
        yield take


@contextmanager
def labels(path: Path, plans: "Plans") -> Iterator["Sink"]:
    from poletrack.files import open_table
    from poletrack.offline import SELECTION, Selections

    with open_table(path, SELECTION, suffix=".tsv") as table:
        yield (selections := Selections(plans)).add
        table.write(selections.table())


def check_dates(plans: Sequence["Plan"]) -> None:
    if undated := [plan.stream for plan in plans if not plan.stream.is_dated]:
        raise SettingsError(
            f"the clock of {undated[0].name!r} has no dates, and starts at {undated[0].start:.15g} "
            "s: give the date of its first sample as `start='2026-03-01T12:00'`, or drop `dates`"
        )


def check_shapes(path: Path | None, is_joint: bool) -> None:
    if path and not is_joint:
        raise SettingsError(
            "mode shapes need a joint fit of the channels: add `joint`, or drop `shapes`"
        )


@contextmanager
def picture(path: Path, plans: Sequence["Plan"]) -> Iterator["Sink"]:
    from poletrack.offline import MOST_SKETCHES, Sketches
    from poletrack.report import plots

    with plots.open_figure(path) as figure:
        sketches = Sketches(first_few(plans, MOST_SKETCHES))
        yield sketches.add
        plots.draw_tracks(figure, list(sketches.by_name.values()), sketches.portraits)


def first_few(streams: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Return the first `most` streams for a plot, and print a note if any are left out."""
    if len(streams) > most:
        note(f"the plot shows {most} of {len(streams)} streams; choose others with `channel`")
    return streams[:most]
