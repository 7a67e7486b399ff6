"""``poletrack demo``: run the live service on a built-in signal."""

import os
import sys
import tempfile
from pathlib import Path

from poletrack.core import with_error
from poletrack_services.cli.console import say
from poletrack_services.cli.display import show_table
from poletrack_services.cli.options import PlotFile

_PICTURE = "poletrack-demo.png"
_HEADINGS = ["track", "time (s)", "frequency (Hz)", "true", "damping (1/s)", "true"]
_ROWS_OF_A_TRACK = 4
"""The number of rows of each track that the printed table shows."""


def demo(plot: PlotFile = None) -> None:
    """Run the live service on a built-in test signal.

    The command starts a temporary service, and sends it a chirp and a decaying tone in noise, in
    real time. It prints the estimated values beside the true ones, saves a plot, and stops the
    service. Without --plot, the plot is saved as poletrack-demo.png.
    """
    import numpy as np

    from poletrack.report.plots import open_figure
    from poletrack_services import demo

    if plot is None:
        folder = Path() if os.access(os.curdir, os.W_OK) else Path(tempfile.mkdtemp())
        plot = folder / _PICTURE
    with open_figure(plot, (9, 7)) as figure:
        say("starting the service's stages: ingest, solve and publish")
        rows, latencies = demo.play(
            lambda: say(f"sending {demo.SECONDS:g} s at {demo.RATE:g} Hz, in real time")
        )
        demo.draw(figure, rows)

    lines = []
    for truth in demo.TRUTHS:
        track = truth.track_in(rows)
        for part in np.array_split(track, min(_ROWS_OF_A_TRACK, len(track))):
            row = part[len(part) // 2]
            found = [with_error(row[name], row[f"{name}_std"]) for name in ("frequency", "damping")]
            true = [f"{truth.frequency_at(row['time']):.3f}", f"{truth.damping:g}"]
            where = [truth.name, str(row["track"]), f"{row['time']:.3f}"]
            lines.append([*where, found[0], true[0], found[1], true[1]])
    show_table(sys.stdout, _HEADINGS, lines)
    median, slowest = 1000 * np.percentile(latencies, [50, 99])
    sys.stdout.write(
        f"{len(rows)} rows. Latency from a window's last sample to its rows:"
        f" median {median:.1f} ms, 99th percentile {slowest:.1f} ms.\n"
    )
    sys.stdout.flush()
    say(f"saved the plot as {plot}")
