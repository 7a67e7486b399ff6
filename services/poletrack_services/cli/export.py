"""``poletrack export``: write the rows and events of a service's archive as tables."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from poletrack_services.cli.connecting import OnlyStream
from poletrack_services.cli.console import note
from poletrack_services.cli.options import Band, Dates, EventsFile, OutputFile, check_outputs


def export(
    archive: Annotated[
        Path,
        Argument(
            metavar="ARCHIVE",
            help="Read this archive, which is the SQLite file that `poletrack run` writes.",
        ),
    ],
    stream: OnlyStream = None,
    span: Annotated[
        tuple[str, str] | None,
        Option(
            metavar="FROM TO",
            help="Export only the results between these two times. Give seconds on the stream's "
            "own clock, or dates in UTC such as 2026-03-01T12:00.",
        ),
    ] = None,
    band: Band = None,
    output: OutputFile = None,
    events: EventsFile = None,
    dates: Dates = False,
) -> None:
    """Export the results in a service's archive as tables.

    The tables of rows and of events have the same columns as those of `poletrack analyze`. The
    service may be running meanwhile.
    """
    from poletrack.client import open_archive
    from poletrack.core.tables import EVENT, ROW, check_dated
    from poletrack.files import open_table

    check_outputs([archive], output, events)
    count, checked = 0, check_dated if dates else lambda table: table
    with open_archive(archive, stream, span, band) as reader, ExitStack() as stack:
        if events:
            stack.enter_context(open_table(events, EVENT, dates=dates)).write(
                checked(reader.events())
            )
        if output is None and str(events) == "-":
            return
        table = stack.enter_context(open_table(output, ROW, dates=dates))
        for rows in reader.rows():
            table.write(checked(rows))
            count += len(rows)
    if not count:
        note(
            "no row of the archive matches; check any `band` and `span`, whose times must be "
            "on the stream's own clock"
        )
