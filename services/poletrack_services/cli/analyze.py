"""``poletrack analyze``: the tracks and events of recordings."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from poletrack_services.cli.console import compile_kernels, say
from poletrack_services.cli.display import progress_bar, screen
from poletrack_services.cli.options import (
    AnalysisOptions,
    EventsFile,
    InputOptions,
    OutputFile,
    PlotFile,
    check_outputs,
)


def analyze(
    files: Annotated[
        list[Path], Argument(metavar="FILE", help="Recordings, or - for standard input.")
    ],
    source: InputOptions,
    analysis: AnalysisOptions,
    output: OutputFile = None,
    plot: PlotFile = None,
    events: EventsFile = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Solve in this many processes. [default: 1]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Solve on the Dask cluster at this address.")
    ] = None,
) -> None:
    """Follow the oscillations in recordings.

    Writes a row for each mode in each window. A terminal gets a line for each track instead.
    """
    from poletrack.files import distinguish
    from poletrack_services.cli import findings
    from poletrack_services.offline import open_pool, sinks, track, with_events
    from poletrack_services.offline.summary import Summary

    config = analysis.load(workers=workers, scheduler=scheduler)
    check_outputs(files, output, plot, events)
    if config.baseline and not events:
        say("note: a baseline serves only to find shifts; add --events FILE to get them")
    terminal = screen(output)
    summary = Summary(detailed=terminal is not None)
    with ExitStack() as stack:
        recordings = [stack.enter_context(source.open(path)) for path in files]
        distinguish(recordings)
        planned = findings.plan_streams(recordings, config.analysis, may_widen=events is None)
        plans = [plan for one in recordings for plan in planned[one]]

        pool = stack.enter_context(open_pool(config.workers, config.scheduler))
        takers: list[sinks.Sink] = [summary.add]
        if plot:
            takers.append(stack.enter_context(sinks.picture(plot, findings.plotted(plans))))
        if events:
            takers.append(stack.enter_context(sinks.events(events)))
        if output or not terminal:
            takers.append(stack.enter_context(sinks.rows(output)))
        compile_kernels()
        steps = track(planned, pool, together=events is not None)
        lengths = [(one.length or 0) * len(one.channels) for one in recordings]
        with progress_bar(sum(lengths) if all(lengths) else None) as advance, closing(steps):
            takers.append(sinks.progress(advance))
            for step in with_events(steps, plans) if events else steps:
                for take in takers:
                    take(step)
        findings.refuse_if_all_short([(p, summary.streams[p.stream.name].samples) for p in plans])
    findings.report(summary, plans, terminal, saved=output is not None)
    if events:
        counts = [f"{n} {kind}{'s' * (n > 1)}" for kind, n in sorted(summary.events.items())]
        say(f"events: {', '.join(counts) or 'none'}")
