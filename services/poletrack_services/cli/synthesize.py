"""``poletrack synthesize``: a recording rebuilt from its tracks, or with them taken out."""

from pathlib import Path
from typing import Annotated

from typer import Option

import poletrack
from poletrack_services.cli.console import announcing_compilation, note
from poletrack_services.cli.display import progress_bar
from poletrack_services.cli.options import AnalysisOptions, InputFile, InputOptions, check_outputs


def synthesize(
    file: InputFile,
    source: InputOptions,
    analysis: AnalysisOptions,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="Write the samples here: .wav, .npy, .csv."),
    ] = None,
    track: Annotated[
        list[int] | None,
        Option(metavar="N", help="Use only this track, as analyze numbers it. Repeatable."),
    ] = None,
    subtract: Annotated[
        bool, Option("--subtract", help="Write the recording less the tracks.")
    ] = False,
) -> None:
    """Rebuild a recording from its tracks, to denoise it or to subtract a line.

    Choose the tracks with --band, or with --track after `analyze` with the same options.
    """
    from poletrack import offline, report
    from poletrack.files import open_samples

    config = analysis.load()
    check_outputs([file], output)
    with source.open([file]) as (recording,):
        if recording.length is None:
            raise poletrack.InputError("the samples are read twice, so give a file and not a pipe")
        planned = offline.plan_recordings([recording], config, note)
        report.refuse_ambient(plans := planned[recording])
        with open_samples(output, recording.channels, recording.length) as write:
            tables = offline.Tables()
            with (
                announcing_compilation(),
                offline.open_pool(config.workers, None) as pool,
                progress_bar() as progress,
            ):
                offline.run(planned, pool, [tables.add], progress=progress)
            if not len(rows := tables.rows()):
                note("no tracks were found; `track` suggests what to change")
            syntheses = report.syntheses(plans, rows, tables.shapes(plans), track or None)
            done = 0
            for block in recording.blocks():
                start, done = done, done + len(block[0])
                models = [synthesis.samples(start, done) for synthesis in syntheses]
                pairs = zip(block, models, strict=True)
                write([given - model for given, model in pairs] if subtract else models)
