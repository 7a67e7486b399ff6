"""The style that all plots share, and the creation and saving of figures."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from poletrack.core import InputError, clock_origin, printable, replacing

COLOURS = ("#d9480f", "#1c7ed6", "#2f9e44", "#ae3ec9", "#f59f00", "#0c8599", "#d6336c", "#7a5c3e")
INK = "#343a40"
MUTED = "#868e96"

_DAY = 86_400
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
    path: str | os.PathLike[str] | None, size: tuple[float, float] = (10, 7)
) -> Iterator[Figure]:
    """Yield a figure of `size` inches, and save it to `path` if the block succeeds.

    If `path` is None, pyplot creates the figure, so that it can be shown in a window or a notebook.
    """
    if path is None:
        from matplotlib import pyplot

        # Choosing a backend changes rcParams. Do it first, or `rc_context` would undo the changes.
        pyplot.get_backend()
        with matplotlib.rc_context(_STYLE):
            yield pyplot.figure(figsize=size, layout="constrained")
        return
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
    """Return a name in a form that matplotlib can safely show as a label.

    Dollar signs are escaped so that they do not start mathematics, and a long name is shortened.
    """
    text = printable(text)
    return (text if len(text) <= 60 else f"{text[:28]}…{text[-28:]}").replace("$", r"\$")


class TimeAxis:
    """A plot's time axis for the times from `first` to `last`, which are in seconds.

    It shows dates if the times are dated and span more than five seconds. Otherwise it shows the
    time since a nearby origin, in a suitable unit.
    """

    def __init__(self, first: float, last: float, *, is_dated: bool = False) -> None:
        span = last - first
        self._has_dates = is_dated and span > 5
        if self._has_dates:
            self._origin, self._scale = -_DAY * dates.date2num(np.datetime64(0, "s")), 1 / _DAY
            self._label = "time (UTC)"
            return
        self._origin, name = clock_origin(first, is_dated)
        self._scale, unit = (1e6, "µs") if span < 2e-3 else (1e3, "ms") if span < 0.5 else (1, "s")
        self._label = f"time ({unit} from {name})" if name else f"time ({unit})"

    def place(self, seconds: Any) -> Any:
        return (seconds - self._origin) * self._scale

    def label(self, axes: Axes) -> None:
        axes.set_xlabel(self._label)
        if self._has_dates:
            locator = dates.AutoDateLocator(UTC, minticks=3, maxticks=8)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, UTC))


def frequency_axis(largest: float) -> tuple[float, str]:
    """Return the factor from Hz, and the unit's name, for an axis that reaches `largest` Hz."""
    return (1e-6, "MHz") if largest >= 5e6 else (1e-3, "kHz") if largest >= 5e3 else (1.0, "Hz")
