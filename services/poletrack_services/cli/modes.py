"""``poletrack modes``: a whole recording as one window."""

from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated, TextIO

import numpy as np
from typer import Option

import poletrack
from poletrack._tables import with_stream
from poletrack_services.cli.console import announcing_compilation, say
from poletrack_services.cli.display import rounded, screen, show_table, with_error
from poletrack_services.cli.options import (
    InputFile,
    InputOptions,
    OutputFile,
    PlotFile,
    check_outputs,
)

if TYPE_CHECKING:
    from poletrack.files import Recording
    from poletrack.stream import Stream

_MOST_PLOTTED = 4


def modes(
    file: InputFile,
    source: InputOptions,
    false_alarm: Annotated[
        float, Option(metavar="P", help="Chance that pure noise yields a mode.")
    ] = 0.01,
    max_modes: Annotated[
        int | None, Option(metavar="N", help="Report only the N strongest modes.")
    ] = None,
    explain: Annotated[
        bool, Option("--explain", help="List every pole, and why it was kept or rejected.")
    ] = False,
    output: OutputFile = None,
    plot: PlotFile = None,
) -> None:
    """Find the modes of a short recording, taken as one window.

    Amplitudes and phases are those at the first sample. --span takes a part of a long recording.
    """
    from poletrack.files import open_table

    check_outputs([file], output, plot)
    terminal = screen(output)
    with source.open(file) as recording:
        windows = _windows(recording)
    with ExitStack() as stack, announcing_compilation():
        if plot:
            from poletrack import plots

            figure = stack.enter_context(plots.open_figure(plot))
        find = _poles if explain else partial(_modes, max_modes=max_modes)
        table = np.concatenate([find(stream, samples, false_alarm) for stream, samples in windows])
        if output or not terminal:
            stack.enter_context(open_table(output, table.dtype)).write(table)
        if plot:
            if len(windows) > _MOST_PLOTTED:
                say(f"note: the plot shows {_MOST_PLOTTED} of {len(windows)} channels")
            plots.draw_modes(figure, windows[:_MOST_PLOTTED], false_alarm)
    if terminal and len(table):
        (_show_poles if explain else _show_modes)(terminal, table)
    if not len(table):
        say(
            "note: no modes were found; --explain tells why, --span FROM TO takes a part in which "
            "they are steady, and `poletrack analyze` follows modes that change"
        )


def _windows(recording: "Recording") -> list[tuple["Stream", np.ndarray]]:
    """Each channel that can be one window."""
    from poletrack._settings import MAX_WINDOW, MIN_WINDOW

    first = recording.channels[0]
    blocks, length = [], 0
    for block in recording.blocks():
        blocks.append(block)
        if (length := length + len(block[0])) > MAX_WINDOW:
            stop = first.start + MAX_WINDOW // 4 / first.rate
            raise poletrack.InputError(
                f"{first.name} has {recording.length or length:,} samples, and one window holds "
                f"{MAX_WINDOW:,}; choose a part, such as --span {first.start:.13g} {stop:.13g}, "
                "or follow all of it with `poletrack analyze`"
            )

    if length < MIN_WINDOW:
        raise poletrack.InputError(
            f"{first.name} has {length} samples, so it is shorter than a window, "
            f"which needs at least {MIN_WINDOW}"
        )
    windows, problems = [], []
    for stream, parts in zip(recording.channels, zip(*blocks, strict=True), strict=True):
        samples = np.concatenate(parts)
        # A column that ends before the others is whole all the same.
        known = np.flatnonzero(np.isfinite(samples))
        if len(known) >= MIN_WINDOW and known[-1] == len(known) - 1:
            windows.append((stream, samples[: len(known)]))
        else:
            time = stream.start + np.isfinite(samples).argmin() / stream.rate
            problems.append(
                f"{stream.name} has a gap at {time:.13g} s, and a window cannot span one; "
                "choose a part with --span FROM TO, or use `poletrack analyze`"
            )
    if not windows:
        raise poletrack.InputError(problems[0])
    for problem in problems:
        say(f"note: {problem}")
    return windows


def _modes(
    stream: "Stream", samples: np.ndarray, false_alarm: float, max_modes: int | None
) -> np.ndarray:
    table = poletrack.find_modes(samples, stream.rate, false_alarm=false_alarm, max_modes=max_modes)
    table["time"] += stream.start
    return with_stream(stream.name, table)


def _poles(stream: "Stream", samples: np.ndarray, false_alarm: float) -> np.ndarray:
    """The table of `classify_poles`, with the pole in two columns, as files need it."""
    table = poletrack.classify_poles(samples, stream.rate, false_alarm=false_alarm)
    columns = {name: table[name] for name in table.dtype.names or () if name != "pole"}
    columns |= {"pole_real": table["pole"].real, "pole_imag": table["pole"].imag}
    dtype = [(name, column.dtype) for name, column in columns.items()]
    return with_stream(stream.name, np.rec.fromarrays(list(columns.values()), dtype))


def _show_modes(terminal: TextIO, table: np.ndarray) -> None:
    headings = ["frequency\nHz", "damping\n1/s", "damping\nratio", "amplitude"]
    rows = (
        (
            row["stream"],
            with_error(row["frequency"], row["frequency_std"]),
            with_error(row["damping"], row["damping_std"]),
            rounded(row["damping_ratio"], 3),
            rounded(row["amplitude"], 4),
            f"{row['phase']:.2f}",
            f"{row['snr_db']:.0f}",
        )
        for row in table
    )
    show_table(terminal, [*headings, "phase\nrad", "SNR\ndB"], rows)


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
