"""The answer to ``status``: how each stream is."""

from typing import Any

from poletrack.events import Watch
from poletrack.tables import looks_dated
from poletrack_services.publish.archive import Archive, StreamRecord

_MOST_STREAMS = 20_000
_STATES = {"open": "running", "ended": "ended", "abandoned": "broke off"}


def describe_streams(
    archive: Archive, watches: dict[str, Watch], alarms: dict[str, list[dict[str, Any]]]
) -> list[dict[str, Any]]:
    """Those that were last heard from, by name. `watches` has the open ones."""
    return [
        _describe(archive, record, watches.get(record.name), alarms.get(record.name, []))
        for record in sorted(archive.latest_streams(_MOST_STREAMS), key=lambda one: one.name)
    ]


def _describe(
    archive: Archive, record: StreamRecord, watch: Watch | None, alarms: list[dict[str, Any]]
) -> dict[str, Any]:
    summary = watch.summary() if watch else (archive.baseline(record.name) or {}).get("summary", {})
    is_silent = record.status == "open" and any(alarm["kind"] == "silent" for alarm in alarms)
    has_shifted = any(alarm["kind"] in ("shift", "leak") for alarm in alarms)
    return {
        "stream": record.name,
        "state": "silent" if is_silent else _STATES[record.status],
        "last_sample": record.start + record.done / record.rate,
        "dated": looks_dated(record.start, record.updated),
        "rate": record.rate,
        "settings": {},
        "baseline": "none",
        "modes": [],
        **summary,
        "former_modes": summary.get("former_modes", []) if has_shifted else [],
        "alarms": alarms,
    }
