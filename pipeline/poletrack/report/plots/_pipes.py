"""Detailed plots of a pipe's events: the pressures at a rupture, and a leak's added damping."""

import textwrap

import numpy as np
from matplotlib.axes import Axes

from poletrack.core.tables import Event, in_words
from poletrack.events import Diagnosis, Rupture
from poletrack.report.plots._style import COLOURS, INK, MUTED, literal

_TITLE_WIDTH = 56


def draw_rupture(axes: Axes, rupture: Rupture) -> None:
    """Plot each sensor's change of pressure, scaled to a peak of 1, and mark the arrival times."""
    for colour, front in zip(COLOURS, rupture.fronts, strict=False):
        onset, (times, pressures) = front.time - rupture.event.time, front.trace
        pressures = pressures / np.nanmax(abs(pressures))
        axes.plot(times + onset, pressures, ".-", ms=3, color=colour, label=literal(front.sensor))
        axes.axvline(onset, color=colour, linewidth=0.8, linestyle="--")
        reach = 2 * front.time_std
        axes.axvspan(onset - reach, onset + reach, color=colour, alpha=0.15, linewidth=0)
    axes.set(xlabel="time from the first arrival (s)", ylabel="change of pressure (relative)")
    _finish(axes, rupture.event)


def draw_diagnosis(axes: Axes, event: Event, diagnosis: Diagnosis) -> None:
    """Plot each harmonic's measured increase in damping, beside the increase that was fitted.

    The error bars extend to two standard deviations.
    """
    measured = diagnosis.measured
    names = {"or_friction": "more flow", "unexplained": "the nearest leak, which is rejected"}
    width = 0.4 * np.diff(measured.frequencies).min()
    label = names.get(event.change, "the leak's pattern")
    axes.bar(
        measured.frequencies, diagnosis.fitted, width, color=COLOURS[1], alpha=0.4, label=label
    )
    errors = 2 * measured.stds
    axes.errorbar(
        measured.frequencies, measured.extra, errors, fmt="o", color=INK, label="measured"
    )
    axes.axhline(0, color=MUTED, linewidth=0.8)
    axes.set_xticks(
        measured.frequencies, [f"{frequency:.3g}" for frequency in measured.frequencies]
    )
    axes.set(xlabel="harmonic (Hz)", ylabel="extra damping (1/s)")
    _finish(axes, event)


def _finish(axes: Axes, event: Event) -> None:
    lines = textwrap.wrap(in_words(event), _TITLE_WIDTH)
    axes.set_title("\n".join(map(literal, lines)), fontweight="bold", fontsize="medium")
    axes.legend()
