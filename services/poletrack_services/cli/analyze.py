"""``poletrack analyze``: find the tracks and events in recordings."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from poletrack_services.cli import outputs
from poletrack_services.cli.console import announcing_compilation, note, say
from poletrack_services.cli.display import progress_bar, screen, show_table
from poletrack_services.cli.options import (
    AnalysisOptions,
    Dates,
    EventsFile,
    InputOptions,
    OutputFile,
    PlotFile,
    ShapesFile,
    check_outputs,
)
from poletrack_services.cli.processes import open_pool

_MOST_LISTED = 30
"""The maximum number of tracks shown at a terminal. The strongest tracks are shown."""


def analyze(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE", help="Analyse these recordings. Give - to read standard input."),
    ],
    source: InputOptions,
    analysis: AnalysisOptions,
    output: OutputFile = None,
    plot: PlotFile = None,
    events: EventsFile = None,
    tracks: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write a summary table, with one line for each track, to this file.",
        ),
    ] = None,
    shapes: ShapesFile = None,
    labels: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the tracks and bursts to this file as a selection table for Raven, the "
            "sound analysis program.",
        ),
    ] = None,
    dates: Dates = False,
    workers: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Use this many CPU cores. The results are the same for any number. [default: 1]",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="Run the analysis on the Dask cluster whose scheduler has this address. This "
            "needs the extra poletrack[dask].",
        ),
    ] = None,
) -> None:
    """Track the oscillations in recordings.

    The command cuts each channel into sliding windows, and fits damped oscillations (modes) to each
    window. It links the modes of successive windows into tracks.

    The output is a table with one row for each mode in each window. It goes to the file given with
    -o, or else to standard output as CSV. A terminal shows a summary instead, with one line for
    each of the strongest tracks.
    """
    from poletrack import offline, report
    from poletrack.files import open_table

    config = analysis.load(workers=workers, scheduler=scheduler)
    check_outputs(files, output, plot, events, tracks, shapes, labels)
    outputs.check_shapes(shapes, "joint" in config.in_use)
    if ("baseline" in config.in_use or config.shift.least_damping_ratio) and not events:
        note(
            "a baseline or a damping limit is used only to detect shifts, which are events; "
            "add `events=FILE` to write them"
        )
    is_piped = "-" in (str(tracks), str(labels))
    terminal = None if is_piped else screen(output)
    with ExitStack() as stack:
        enter = stack.enter_context
        recordings = enter(source.open(files))
        planned = offline.plan_recordings(recordings, config, note, may_widen=not events)
        plans = [plan for each in planned.values() for plan in each]
        if dates:
            outputs.check_dates(plans)
        wanted = events is not None
        pool = enter(open_pool(config, planned, together=wanted))
        summaries = offline.Summaries(plans)
        sinks: list[offline.Sink] = [summaries.add] if terminal or tracks else []
        if plot:
            sinks.append(enter(outputs.picture(plot, plans)))
        if events:
            sinks.append(enter(outputs.events(events, dates=dates)))
        if shapes:
            sinks.append(enter(outputs.shapes(shapes, dates=dates)))
        if labels:
            sinks.append(enter(outputs.labels(labels, planned)))
        if tracks:
            tracks_file = enter(open_table(tracks, summaries.table().dtype, dates=dates))
        if output or not (terminal or is_piped):
            sinks.append(enter(outputs.rows(output, dates=dates)))
        with announcing_compilation(), progress_bar() as progress:
            tally = offline.run(
                planned,
                pool,
                sinks,
                events=wanted or labels is not None,
                together=wanted,
                spectrograms=bool(plot),
                progress=progress,
            )
        hints, table = tally.conclude(), summaries.table()
        if tracks:
            tracks_file.write(table)
    if terminal and len(table):
        headings, lines, caption = report.list_tracks(table, plans, _MOST_LISTED)
        show_table(terminal, headings, lines, caption + " -o FILE saves every row." * (not output))
    for hint in hints:
        note(hint)
    if events:
        counts = [f"{n} {kind}{'s' * (n > 1)}" for kind, n in sorted(tally.events.items())]
        say(f"events: {', '.join(counts) or 'none'}")
