"""Formatting of the strongest tracks as a table of text."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poletrack.core import clock_origin, printable, rounded, with_error
from poletrack.core.settings import Plan


class Listing(NamedTuple):
    """A table of tracks, formatted as text for display."""

    headings: list[str]
    """The column headings. Each is a name, followed by its unit on a second line if it has one."""
    lines: list[list[str]]
    """One list of cells for each track: the stream's name, and then a cell for each heading."""
    caption: str


def list_tracks(tracks: np.ndarray, plans: Sequence[Plan], most: int) -> Listing:
    """Format the strongest tracks of a summary table, ordered by stream and then by strength.

    At most `most` tracks are listed. A track's strength is its SNR as a power ratio times its
    number of rows.
    """
    order = np.argsort(-tracks["snr_db"] - 10 * np.log10(tracks["rows"]), kind="stable")[:most]
    places = {plan.stream.name: k for k, plan in enumerate(plans)}
    first = min((plan.stream for plan in plans), key=lambda stream: stream.start)
    origin, origin_name = clock_origin(first.start, first.is_dated)
    hop = min(plan.hop / plan.stream.rate for plan in plans)
    decimals = max(-math.floor(math.log10(hop)), 0)
    lines = [
        [
            printable(track["stream"]),
            str(track["track"]),
            f"{track['start'] - origin:z.{decimals}f}",
            f"{track['stop'] - origin:z.{decimals}f}",
            str(track["rows"]),
            with_error(track["frequency"], track["frequency_std"], 1),
            with_error(track["damping"], track["damping_std"], 1),
            rounded(round(100 * track["damping_ratio"], 4), 2),
            rounded(track["amplitude"], 3),
            f"{track['snr_db']:.0f}",
        ]
        for track in sorted(tracks[order], key=lambda track: places[track["stream"]])
    ]
    headings = ["track", "start\ns", "stop\ns", "rows", "frequency\nHz", "damping\n1/s"]
    caption = "Robust means along each track"
    caption += f", for the {most} strongest of {len(tracks):,}." if len(tracks) > most else "."
    caption += f" Times are from {origin_name}." if origin_name else ""
    return Listing([*headings, "ratio\n%", "ampl.", "SNR\ndB"], lines, caption)
