"""The fields of the messages that subscribers receive from the publish stage or a Kafka member."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from poletrack.core.settings import Plan
from poletrack.core.tables import Event, in_words
from poletrack.stream import Gap, Holes
from poletrack.stream.conditioning import NO_SAMPLES

Fields = dict[str, Any]


def start(plan: Plan, changed: Sequence[str], *, kept_baseline: bool) -> Fields:
    """Return the fields of a ``start`` message.

    `changed` names the settings that differ from those under which the stream last ran.
    """
    stream = plan.stream
    fields: Fields = {
        "rate": stream.rate,
        "start": stream.start,
        "complex": bool(stream.is_complex),
    }
    fields |= {"window": plan.window, "hop": plan.hop}
    if changed:
        fields |= {"changed": changed, "baseline": fate_of_baseline(plan, is_kept=kept_baseline)}
    return fields


def fate_of_baseline(plan: Plan, *, is_kept: bool) -> str:
    """Say what a change of settings does to a stream's baseline, in one word.

    The word is "kept", or "new" if the baseline is learnt again, or "none" if none is configured.
    """
    return "kept" if is_kept else "new" if plan.analysis.baseline else "none"


def changed_settings(old: Fields, new: Fields) -> list[str]:
    return sorted(key for key in old | new if old.get(key) != new.get(key))


def tracks(plan: Plan, latency: float, shapes: np.ndarray, channels: Sequence[str]) -> Fields:
    fields: Fields = {"latency": max(latency, 0.0)}
    if plan.analysis.joint:
        fields |= {"channels": channels, "shapes": shapes.astype("<c16").tobytes()}
    return fields


def gap(plan: Plan, lost: Gap, windows: int) -> Fields:
    return {
        "start": lost.start,
        "stop": lost.stop,
        "time": plan.seconds(lost.start),
        "duration": (lost.stop - lost.start) / plan.stream.rate,
        "windows": windows,
        "reason": lost.reason,
    }


def holes(plan: Plan, found: Holes, channels: Sequence[str] | None) -> Fields:
    """Return the fields of a ``gap`` message for holes: short losses that do not end tracks."""
    fields = gap(plan, Gap(found.start, found.stop, "missing"), found.windows)
    own = {"channel": channels[found.channel]} if channels and found.channel is not None else {}
    return fields | {"filled": found.samples} | own


def event(found: Event, streams: list[str]) -> Fields:
    return found._asdict() | ({"streams": streams} if len(streams) > 1 else {})


def notification(found: Event, streams: list[str], number: int, archive: str) -> bytes:
    """Return the JSON body of a notification.

    The message `number` and the `archive` identifier together let a receiver detect a repeat.
    """
    columns = found._asdict().items()
    body = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in columns}
    body |= {"number": number, "archive": archive, "streams": streams}
    body["text"] = f"{found.stream}: {in_words(found)}"
    return json.dumps(body).encode()


def status(
    record: Fields, summary: Fields, alarms: list[Fields], silences: Sequence[str], *, ending: str
) -> Fields:
    """Return a stream's entry in the answer to a ``status`` request.

    `record` holds the stream's name, rate and clock, and `summary` comes from its event detectors.
    `ending` is "open", "ended" or "abandoned". `silences` lists the kinds of silence that are still
    going on, including those whose alarms were acknowledged.
    """
    changes = {*silences, *(alarm["change"] for alarm in alarms if alarm["kind"] == "silent")}
    if ending == "open":
        state = "silent" if changes else "running"
    else:
        state = "broke off" if ending == "abandoned" or NO_SAMPLES in changes else "ended"
    has_shifted = any(alarm["kind"] in ("shift", "leak") for alarm in alarms)
    return {
        **record,
        "state": state,
        "settings": {},
        "baseline": "none",
        "modes": [],
        "warning": "",
        **summary,
        "former_modes": summary.get("former_modes", []) if has_shifted else [],
        "alarms": alarms,
    }
