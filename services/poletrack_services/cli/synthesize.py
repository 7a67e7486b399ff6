"""``poletrack synthesize``: rebuild a recording from its tracks, or subtract the tracks from it."""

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
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the samples to this file instead of standard output. The extension "
            "chooses the format: .wav, .npy or .csv.",
        ),
    ] = None,
    track: Annotated[
        list[int] | None,
        Option(
            metavar="N",
            help="Use only the track with this number. The numbers are those that `poletrack "
            "analyze` gives with the same flags. Repeat the flag to choose several.",
        ),
    ] = None,
    subtract: Annotated[
        bool,
        Option(
            "--subtract",
            help="Write the recording minus the tracks, instead of the sum of the tracks.",
        ),
    ] = False,
) -> None:
    """Rebuild a recording from its tracks, or subtract them.

    The command analyses the recording as `poletrack analyze` does, and writes the sum of the fitted
    oscillations, which is a denoised copy. With --subtract it removes those oscillations from the
    recording instead, for example to remove mains hum.

    All tracks are used, unless you choose some with --band or --track.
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
                note("no tracks were found; run `track` for suggestions on what to change")
            syntheses = report.syntheses(plans, rows, tables.shapes(plans), track or None)
            done = 0
            for block in recording.blocks():
                start, done = done, done + len(block[0])
                models = [synthesis.samples(start, done) for synthesis in syntheses]
                pairs = zip(block, models, strict=True)
                write([given - model for given, model in pairs] if subtract else models)
