"""``poletrack check``: run the error tests of Perotti and Wojtylak (2018) on a recording."""

import sys
import textwrap
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

from typer import Option

import poletrack
from poletrack.core import printable
from poletrack_services.cli.console import announcing_compilation, as_flags, note
from poletrack_services.cli.options import InputFile, InputOptions, PlotFile, check_outputs
from poletrack_services.cli.outputs import first_few

if TYPE_CHECKING:
    from poletrack.pade import Approximant

_MOST_PLOTTED = 4
"""The maximum number of channels in the plot."""


def check(
    file: InputFile,
    source: InputOptions,
    window: Annotated[
        int, Option(metavar="SAMPLES", min=4, max=8192, help="Test windows of this many samples.")
    ] = 512,
    plot: PlotFile = None,
) -> None:
    """Test the Padé solver's numerical accuracy on a recording.

    The command tests up to eight windows of each channel, spread evenly through the recording. It
    prints the worst result of each test, and a verdict. The verdict is only about rounding error:
    it does not say whether the recording contains a signal.
    """
    from poletrack.offline import excerpts

    check_outputs([file], plot)
    with source.open([file], fallback_rate=1.0) as (recording,):
        channels = excerpts(recording, window, note)
    with ExitStack() as stack, announcing_compilation():
        if plot:
            from poletrack.report import plots

            figure = stack.enter_context(plots.open_figure(plot))
        hardest: list[tuple[str, Approximant]] = []
        for name, windows in channels.items():
            results = [poletrack.pade.approximant(samples) for samples in windows]
            sys.stdout.write("\n" * bool(hardest) + _report(name, results))
            hardest.append((name, max(results, key=lambda each: each.backward_error)))
        if plot:
            plots.draw_check(figure, first_few(hardest, _MOST_PLOTTED))


def _report(name: str, results: list["Approximant"]) -> str:
    scores, verdict = poletrack.pade.assess(results)
    windows = "1 window" if len(results) == 1 else f"the worst of {len(results)} windows"
    lines = [f"{printable(name)}: {windows} of {len(results[0].samples)} samples"]
    for title, worst, limit in scores:
        lines.append(f"  {title:32}{worst:8.2g}   {'ok' if worst <= limit else f'above {limit:g}'}")
    if fallbacks := [result.fallback for result in results if result.fallback != "none"]:
        steps = ", ".join(sorted(set(fallbacks)))
        lines.append(f"  {'windows that needed a fallback':32}{len(fallbacks):8}   {steps}")
    return "\n".join([*lines, textwrap.fill(f"Verdict: {as_flags(verdict)}", 80), ""])
