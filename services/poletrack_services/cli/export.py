"""``poletrack export``: the rows and events of an archive."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from poletrack_services.cli.connecting import OnlyStream
from poletrack_services.cli.console import note
from poletrack_services.cli.options import Band, Dates, EventsFile, OutputFile, check_outputs


def export(
    archive: Annotated[Path, Argument(metavar="ARCHIVE", help="A service's SQLite file.")],
    stream: OnlyStream = None,
    span: Annotated[
        tuple[str, str] | None,
        Option(metavar="FROM TO", help="Seconds, or dates in UTC such as 2026-03-01T12:00."),
    ] = None,
    band: Band = None,
    output: OutputFile = None,
    events: EventsFile = None,
    dates: Dates = False,
) -> None:
    """Write the rows and events of an archive, as `analyze` does. The service may be running."""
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
        note("no row is in that span and band; times are on the stream's own clock")
