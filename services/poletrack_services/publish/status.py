"""The answer to ``status``: how each stream is."""

from contextlib import suppress
from typing import Any

from poletrack import InputError
from poletrack.core import is_unix_time
from poletrack.events import Watch
from poletrack.stream.conditioning import NO_SAMPLES
from poletrack_services.publish.archive import Archive, StreamRecord

_MOST_ENDED = 1000


def describe_streams(
    archive: Archive, watches: dict[str, Watch], alarms: dict[str, list[dict[str, Any]]]
) -> list[dict[str, Any]]:
    """Those that are open or in alarm, and the latest others. `watches` has the open ones."""
    return [
        _describe(archive, record, watches.get(record.name), alarms.get(record.name, []))
        for record in sorted(archive.notable_streams(_MOST_ENDED), key=lambda one: one.name)
    ]


def _describe(
    archive: Archive, record: StreamRecord, watch: Watch | None, alarms: list[dict[str, Any]]
) -> dict[str, Any]:
    summary: dict[str, Any] = {}
    with suppress(InputError):  # A damaged baseline is reported when its stream is opened.
        summary = watch.summary() if watch else archive.baseline(record.name).summary
    silences = {alarm["change"] for alarm in alarms if alarm["kind"] == "silent"}
    silences |= watch.silences.ongoing.keys() if watch else set()  # Some may be acknowledged.
    if record.status == "open":
        state = "silent" if silences else "running"
    else:
        state = "broke off" if record.status == "abandoned" or NO_SAMPLES in silences else "ended"
    has_shifted = any(alarm["kind"] in ("shift", "leak") for alarm in alarms)
    return {
        "stream": record.name,
        "state": state,
        "last_sample": record.start + record.done / record.rate,
        "dated": is_unix_time(record.start, now=record.updated),
        "rate": record.rate,
        "settings": {},
        "baseline": "none",
        "modes": [],
        "warning": "",
        **summary,
        "former_modes": summary.get("former_modes", []) if has_shifted else [],
        "alarms": alarms,
    }
