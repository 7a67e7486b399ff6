"""The columns of the events table, and a readable description of each event."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from poletrack.core import portable, printable

KINDS = ("burst", "coincidence", "shift", "leak", "silent", "resumed")

_SILENCES = {
    "no_samples": ("no samples are coming", "samples are coming again"),
    "flat": ("the samples have stopped changing", "the samples are changing again"),
    "no_modes": ("every mode of the baseline has gone", "a mode of the baseline is back"),
}


@portable
class Event(NamedTuple):
    """A row of the events table. A column that does not apply to its kind is NaN or empty."""

    kind: str
    stream: str
    time: float
    duration: float = math.nan
    frequency: float = math.nan
    snr_db: float = math.nan
    frequency_low: float = math.nan
    frequency_high: float = math.nan
    false_alarm_rate: float = math.nan
    is_upper_limit: bool = False
    change: str = ""
    damping: float = math.nan
    baseline_frequency: float = math.nan
    baseline_damping: float = math.nan
    delay: float = math.nan
    ringdown_frequency: float = math.nan
    ringdown_damping: float = math.nan
    ringdown_frequency_std: float = math.nan
    ringdown_damping_std: float = math.nan
    position: float = math.nan
    area: float = math.nan
    position_std: float = math.nan
    area_std: float = math.nan
    ringdown_snr_db: float = math.nan
    at_sensor: str = ""


EVENT = np.dtype([(n, object if t is str else t) for n, t in get_type_hints(Event).items()])
"""The dtype of the events table. Its text columns hold Python strings."""


def as_event(message: Mapping[str, Any]) -> Event:
    """Return the event in a message. Fields that an earlier release did not write get defaults."""
    return Event(**{name: message[name] for name in Event._fields if name in message})


def streams_of(message: Mapping[str, Any]) -> list[str]:
    """Return the names of the streams that a message concerns.

    Release 0.1 wrote no ``streams`` list, and only joined the names in a coincidence with "+".
    """
    is_joined = message.get("kind") == "coincidence"
    return message.get("streams") or (
        message["stream"].split("+") if is_joined else [message["stream"]]
    )


def in_words(event: Event) -> str:
    """Describe an event in one phrase, for logs, notifications and status displays."""
    at = f"at {event.frequency:.4g} Hz"
    area = f"{1e6 * event.area:.2g} ± {1e6 * event.area_std:.1g} mm²"
    place = f"at {event.position:.0f} ± {event.position_std:.0f} m"
    match event.kind, event.change:
        case "leak", "or_friction":
            return f"more friction, or a leak of {area} at a place that damps all harmonics alike"
        case "leak", "unexplained":
            return "the damping has changed, and no leak explains it"
        case "leak", "rupture" if event.at_sensor:
            sensor = printable(event.at_sensor)
            return f"a sudden outflow {place}, which may be at {sensor} or beyond it"
        case "leak", "rupture":
            return f"a sudden outflow {place}"
        case "leak", change:
            doubt = ", but other places or causes fit too" * (change == "ambiguous")
            return f"a leak of {area} {place}{doubt}"
        case "silent" | "resumed", change if change in _SILENCES:
            return _SILENCES[change][event.kind == "resumed"]
        case "shift", "damping":
            return f"damping {at} went from {event.baseline_damping:.3g} to {event.damping:.3g}/s"
        case "shift", "frequency":
            return f"a mode moved from {event.baseline_frequency:.5g} to {event.frequency:.5g} Hz"
        case "shift", "low_damping":
            ratio = event.damping / math.hypot(event.damping, 2 * math.pi * event.frequency)
            return f"the damping ratio {at} is only {ratio:.2%}"
        case "shift", "oscillation":
            return f"an oscillation {at} has risen far above the usual level"
        case "shift", change:
            return f"{'a new mode' if change == 'new' else 'a mode grows'} {at}"
    return f"a {printable(event.kind)} of {event.snr_db:.0f} dB {at}"
