"""A detailed plot of a coincidence: each whitened stream with its fit, and the fit's frequency."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec

from poletrack.estimate.bursts import Portrait
from poletrack.report import Sketch
from poletrack.report.plots._style import COLOURS, INK, MUTED, frequency_axis, literal


def draw_coincidence(
    place: SubplotSpec, event: np.void, portrait: Portrait, streams: Sequence[Sketch]
) -> None:
    """Draw a coincidence in `place`: one panel for each stream, and one for the frequency.

    Each stream's time is measured from the signal's arrival in that stream, which is the onset of a
    ring-down or the end of a sweep.
    """
    names = portrait.streams
    *panels, sweep = np.ravel(place.subgridspec(len(names) + 1, 1).subplots(sharex=True))  # type: ignore[arg-type]
    first, last = _span(portrait)
    scale, unit = (1e3, "ms") if last - first < 2 else (1, "s")
    shown = (first <= portrait.times) & (portrait.times <= last)
    times = portrait.times[shown] * scale
    for k, (axes, name) in enumerate(zip(panels, names, strict=True)):
        wave, fit = (math.sqrt(2) * x[k, shown].real for x in (portrait.waves, portrait.fits))
        axes.plot(times, wave, color=MUTED, linewidth=0.8, label="whitened")
        axes.plot(times, fit, color=COLOURS[k % len(COLOURS)], linewidth=1.4, label="fit")
        axes.set_ylabel(f"{literal(name)} (σ)")  # noqa: RUF001
    panels[0].set_title(_title(event), fontweight="bold")
    panels[0].legend(loc="upper left", ncols=2)
    _draw_sweep(sweep, portrait, shown, scale, streams)
    sweep.set(xlim=(times[0], times[-1]), xlabel=f"time from each stream's arrival ({unit})")


def _span(portrait: Portrait) -> tuple[float, float]:
    """Return the time range that holds 96% of the fitted signal's energy, widened by a margin."""
    energy = np.cumsum((abs(portrait.fits) ** 2).sum(axis=0))
    first, last = portrait.times[energy.searchsorted(energy[-1] * np.array([0.02, 0.98]))]
    margin = max((last - first) / 3, 40 * (portrait.times[1] - portrait.times[0]))
    return first - margin, last + margin


def _title(event: np.void) -> str:
    bound = "<" if event["is_upper_limit"] else "≈"
    return (
        f"{event['time']:.3f} s: SNR {10 ** (event['snr_db'] / 20):.1f}, delay "
        f"{1e3 * event['delay']:.3g} ms, by chance {bound} {event['false_alarm_rate']:.1g} Hz"
    )


def _draw_sweep(
    axes: Axes, portrait: Portrait, shown: np.ndarray, scale: float, streams: Sequence[Sketch]
) -> None:
    """Plot frequency against time for the fitted template and for each stream's rows.

    If a ring-down was measured, its frequency is shaded to two standard deviations on either side.
    """
    strength = abs(portrait.fits).sum(axis=0)
    sweep = np.where(strength > 0.15 * strength.max(), portrait.sweep, np.nan)[shown]
    factor, unit = frequency_axis(np.nanmax(abs(sweep)))
    times, ring = portrait.times[shown], portrait.ring_down
    axes.plot(times * scale, sweep * factor, color=INK, linewidth=1.2, label="fit")
    rows = {sketch.plan.stream.name: sketch.rows for sketch in streams}
    for k, (name, arrival) in enumerate(zip(portrait.streams, portrait.arrivals, strict=True)):
        if name in rows:
            near = rows[name][abs(rows[name]["time"] - arrival - times.mean()) < np.ptp(times) / 2]
            points = (near["time"] - arrival) * scale, near["frequency"] * factor
            axes.plot(*points, "o", ms=3.5, color=COLOURS[k % len(COLOURS)], label=literal(name))
    if math.isfinite(ring.frequency):
        lasts = (portrait.ringing_from + np.array([0, 2 / ring.damping])) * scale
        edges = (ring.frequency + np.array([-2, 2]) * ring.frequency_std) * factor
        label = f"ring-down: {ring.frequency * factor:.3g} {unit}, {1e3 / ring.damping:.2g} ms"
        axes.fill_between(lasts, *edges, color=COLOURS[2], alpha=0.5, label=label)
    axes.set_ylabel(f"frequency ({unit})")
    axes.legend(loc="upper left", ncols=2)
