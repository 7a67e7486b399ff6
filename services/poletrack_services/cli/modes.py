"""``poletrack modes``: fit a whole recording as one window."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, TextIO

import numpy as np
from typer import Option

from poletrack import SettingsError
from poletrack.core import rounded, with_error
from poletrack.core.tables import SHAPE, shape_table, with_stream
from poletrack_services.cli.console import announcing_compilation, note
from poletrack_services.cli.display import screen, show_table
from poletrack_services.cli.options import (
    Ambient,
    Band,
    InputFile,
    InputOptions,
    Joint,
    MaxInstability,
    Method,
    MinDoubletDistance,
    OutputFile,
    PlotFile,
    ShapesFile,
    check_outputs,
)
from poletrack_services.cli.outputs import check_shapes, first_few

if TYPE_CHECKING:
    from poletrack.core.settings import Stream
    from poletrack.estimate import WholeWindow

_MOST_PLOTTED = 4
"""The maximum number of streams in the plot."""


def modes(
    file: InputFile,
    source: InputOptions,
    band: Band = None,
    joint: Joint = None,
    ambient: Ambient = None,
    false_alarm: Annotated[
        float,
        Option(
            metavar="P",
            help="Set the probability that a recording of pure noise yields a mode. A lower value "
            "gives fewer false modes, but misses more weak ones.",
        ),
    ] = 0.01,
    max_modes: Annotated[
        int | None,
        Option(metavar="N", help="Report only the N modes with the highest signal-to-noise ratio."),
    ] = None,
    method: Method = None,
    min_doublet_distance: MinDoubletDistance = None,
    max_instability: MaxInstability = None,
    explain: Annotated[
        bool,
        Option(
            "--explain",
            help="List every pole of the Padé approximant instead of the modes, with the reason "
            "why it was kept as signal or rejected as noise.",
        ),
    ] = False,
    output: OutputFile = None,
    shapes: ShapesFile = None,
    plot: PlotFile = None,
) -> None:
    """Find the modes of a short recording, fitted as one window.

    A mode is one damped oscillation. The output is a table with one row for each mode: its
    frequency, damping, amplitude and phase. The amplitude and phase are those at the first sample.
    Use --span to fit a part of a long recording.
    """
    from poletrack.core.settings import Analysis
    from poletrack.estimate import INCOMPLETE_WINDOW, dominant
    from poletrack.files import open_table
    from poletrack.offline import fit_whole

    check_outputs([file], output, plot, shapes)
    check_shapes(shapes, bool(joint))
    if explain and (joint or ambient):
        raise SettingsError("`explain` does not work with `joint` or `ambient`: drop `explain`")
    analysis = Analysis.checked(
        {"false_alarm": false_alarm, "max_modes": max_modes, "band": band}
        | {"joint": bool(joint), "ambient": bool(ambient), "method": method or "search"}
        | {"min_doublet_distance": min_doublet_distance, "max_instability": max_instability}
    )
    terminal = screen(output)
    with ExitStack() as stack, announcing_compilation():
        if plot:
            from poletrack.report import plots

            figure = stack.enter_context(plots.open_figure(plot))
        with source.open([file]) as (recording,):
            windows = list(fit_whole(recording, analysis, note).items())
        table = np.concatenate([(_poles if explain else _modes)(*each) for each in windows])
        if output or not terminal:
            stack.enter_context(open_table(output, table.dtype)).write(table)
        if shapes:
            stream, window = windows[0]
            lines = shape_table(table, window.shapes, stream.channels)
            stack.enter_context(open_table(shapes, SHAPE)).write(lines)
        if plot:
            draw = plots.draw_channels if joint or ambient else plots.draw_modes
            draw(figure, first_few(windows, _MOST_PLOTTED))
    if incomplete := [stream.name for stream, window in windows if window.is_incomplete]:
        others = f" and {len(incomplete) - 1} more" * (len(incomplete) > 1)
        note(f"the fit of {incomplete[0]}{others} is incomplete: {INCOMPLETE_WINDOW}")
    if not len(table) and ambient:
        note("no modes were found; with `ambient`, a recording must last hundreds of cycles")
    elif not len(table):
        note(
            "no modes were found; add `explain` to see why, use `span=(FROM, TO)` to fit a part in "
            "which the modes are steady, or use `track` to follow modes that change"
        )
    elif terminal and explain:
        _show_poles(terminal, table)
    elif terminal:
        marks = [dominant(window.modes, window.duration) for _, window in windows]
        _show_modes(terminal, table, np.concatenate(marks))


def _modes(stream: "Stream", window: "WholeWindow") -> np.ndarray:
    table = window.modes.copy()
    table["time"] += stream.start
    return with_stream(stream.name, table)


def _poles(stream: "Stream", window: "WholeWindow") -> np.ndarray:
    """Return the window's table of classified poles, with the stream's name in each row.

    The complex pole is split into a real and an imaginary column, because the file formats cannot
    hold complex numbers.
    """
    table = window.poles
    columns = {name: table[name] for name in table.dtype.names or () if name != "pole"}
    columns |= {"pole_real": table["pole"].real, "pole_imag": table["pole"].imag}
    dtype = [(name, column.dtype) for name, column in columns.items()]
    return with_stream(stream.name, np.rec.fromarrays(list(columns.values()), dtype))


def _show_modes(terminal: TextIO, table: np.ndarray, dominant: np.ndarray) -> None:
    headings = ["", "frequency\nHz", "damping\n1/s", "damping\nratio", "amplitude"]
    rows = (
        (
            row["stream"],
            "*" * int(is_dominant),
            with_error(row["frequency"], row["frequency_std"]),
            with_error(row["damping"], row["damping_std"]),
            rounded(row["damping_ratio"], 3),
            rounded(row["amplitude"], 4),
            f"{row['phase']:.2f}",
            f"{row['snr_db']:.0f}",
        )
        for row, is_dominant in zip(table, dominant, strict=True)
    )
    caption = "* marks the dominant modes: separate spectral peaks within 30 dB of the strongest."
    show_table(terminal, [*headings, "phase\nrad", "SNR\ndB"], rows, caption)


def _show_poles(terminal: TextIO, table: np.ndarray) -> None:
    headings = ["frequency\nHz", "damping\n1/s", "doublet\ndistance", "instability"]
    rows = (
        (
            row["stream"],
            rounded(row["frequency"], 6),
            rounded(row["damping"], 3),
            f"{row['doublet_distance']:.2g}",
            f"{row['instability']:.2g}",
            "yes" if row["is_signal"] else "",
            row["reason"],
        )
        for row in table[np.argsort(table["is_signal"], kind="stable")]
    )
    caption = f"{table['is_signal'].sum()} of {len(table)} poles are signal; they are listed last."
    show_table(terminal, [*headings, "kept", "reason"], rows, caption)
