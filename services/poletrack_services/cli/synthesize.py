"""``poletrack synthesize``: a recording rebuilt from its tracks, or with them taken out."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

import poletrack
from poletrack._tables import TRACK
from poletrack_services.cli.console import compile_kernels, say
from poletrack_services.cli.display import progress_bar
from poletrack_services.cli.options import AnalysisOptions, InputFile, InputOptions, check_outputs

if TYPE_CHECKING:
    from poletrack.files import Recording
    from poletrack.stream import Plan

_REACH = 64  # Hops beyond a block from which rows are taken: more than a track can skip.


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
    from poletrack.files import open_samples
    from poletrack_services.cli.findings import plan_streams

    settings = analysis.load().analysis
    check_outputs([file], output)
    with source.open(file) as recording:
        if recording.length is None:
            raise poletrack.InputError("the samples are read twice, so give a file and not a pipe")
        streams = recording.channels
        # Phases need more digits of time than a GPS clock leaves.
        recording.channels = [replace(stream, start=0.0) for stream in streams]
        plans = plan_streams([recording], settings)[recording]
        with open_samples(output, streams, recording.length) as write:
            tables = _chosen(_rows(recording, plans), track or [])
            done = 0
            for block in recording.blocks():
                times = np.arange(done, done := done + len(block[0])) / streams[0].rate
                models = [_model(*pair, times) for pair in zip(plans, tables, strict=True)]
                pairs = zip(block, models, strict=True)
                write([given - model for given, model in pairs] if subtract else models)


def _rows(recording: "Recording", plans: list["Plan"]) -> list[np.ndarray]:
    from poletrack_services.offline import Found, open_pool, sinks, track

    compile_kernels()
    found = {plan.stream.name: [np.empty(0, TRACK)] for plan in plans}
    with (
        open_pool(None, None) as pool,
        progress_bar((recording.length or 0) * len(plans)) as advance,
        closing(track({recording: plans}, pool)) as steps,
    ):
        count = sinks.progress(advance)
        for plan, item in steps:
            count((plan, item))
            if isinstance(item, Found):
                found[plan.stream.name].append(item.rows)
    return [np.concatenate(parts) for parts in found.values()]


def _chosen(tables: list[np.ndarray], tracks: list[int]) -> list[np.ndarray]:
    if not any(map(len, tables)):
        say("note: no tracks were found; `poletrack analyze` suggests what to change")
    for number in tracks:
        if not any(number in table["track"] for table in tables):
            raise poletrack.InputError(
                f"there is no track {number}; `poletrack analyze` with these options lists them"
            )
    return [table[np.isin(table["track"], tracks)] if tracks else table for table in tables]


def _model(plan: "Plan", rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    reach = _REACH * plan.hop / plan.stream.rate
    near = rows[slice(*np.searchsorted(rows["time"], [times[0] - reach, times[-1] + reach]))]
    return poletrack.synthesize(near, times, is_complex=plan.stream.is_complex)
