"""Progress bars and tables for a user at a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from poletrack.core import printable


def screen(output: object) -> TextIO | None:
    """Return the terminal on which to show a table for the user, or None if there is none.

    `output` is the file that the data goes to, or None if the user has named no file.
    """
    if sys.stdout.isatty() and str(output) != "-":
        return sys.stdout
    return sys.stderr if output is not None and sys.stderr.isatty() else None


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int | None], None] | None]:
    """Show a progress bar on standard error, and yield a function (done, total) that updates it.

    Yield None instead if standard error is not a terminal.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        bar = progress.add_task("analysing", total=None)
        yield lambda done, total: progress.update(bar, completed=done, total=total)


def show_table(
    file: TextIO, headings: Sequence[str], rows: Iterable[Sequence[str]], caption: str = ""
) -> None:
    """Print one table for each stream. Each of `rows` is a stream's name followed by the cells."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    tables: dict[str, Table] = {}
    for stream, *cells in rows:
        if stream not in tables:
            columns = (
                Column(heading, justify="left" if heading == "reason" else "right", overflow="fold")
                for heading in headings
            )
            tables[stream] = Table(
                *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0
            )
        tables[stream].add_row(*map(Text, cells))
    console = Console(file=file)
    for stream, table in tables.items():
        console.print(Text(printable(stream), style="bold"), table, "")
    if caption:
        console.print(Text(caption, style="dim"))
