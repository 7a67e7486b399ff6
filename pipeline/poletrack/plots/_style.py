"""The look that all pictures share, and how they are saved."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from poletrack._errors import InputError
from poletrack._output import replacing

COLOURS = ("#d9480f", "#1c7ed6", "#2f9e44", "#ae3ec9", "#f59f00", "#0c8599", "#d6336c", "#7a5c3e")
INK = "#343a40"
MUTED = "#868e96"

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_STYLE: dict[Any, Any] = {
    "axes.edgecolor": "#adb5bd",
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),  # type: ignore[attr-defined]
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 9.5,
    "grid.color": "#edf0f2",
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "savefig.dpi": 140,
    "text.color": INK,
    "text.usetex": False,
    "xtick.color": "#adb5bd",
    "xtick.labelcolor": INK,
    "ytick.color": "#adb5bd",
    "ytick.labelcolor": INK,
}


@contextmanager
def open_figure(
    path: str | os.PathLike[str], size: tuple[float, float] = (10, 7)
) -> Iterator[Figure]:
    """Yield a figure of `size` inches, and save it to `path` if the block succeeds."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"cannot draw {path}: end its name with .png, .svg or .pdf")
    with replacing(path) as draft, matplotlib.rc_context(_STYLE):
        figure = Figure(size, layout="constrained")
        yield figure
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(draft, format=suffix[1:])


def literal(text: str) -> str:
    """Keep a name from being read as mathematics, or from crowding out the picture."""
    return (text if len(text) <= 60 else f"{text[:28]}…{text[-28:]}").replace("$", r"\$")


def time_axis(first: float, last: float) -> tuple[float, float, str]:
    """The origin, the scale and the label with which to show these seconds."""
    span = last - first
    origin = math.floor(first) if abs(first) > max(1e4, 1000 * span) else 0
    scale, unit = (1e6, "µs") if span < 2e-3 else (1e3, "ms") if span < 0.5 else (1.0, "s")
    return origin, scale, f"time ({unit} from {origin})" if origin else f"time ({unit})"


def frequency_axis(largest: float) -> tuple[float, str]:
    """The scale and the unit with which to show frequencies up to `largest`."""
    return (1e-6, "MHz") if largest >= 5e6 else (1e-3, "kHz") if largest >= 5e3 else (1.0, "Hz")
