"""The answer to a ``status`` request: the state of each stream."""

from contextlib import suppress
from typing import Any

from poletrack import InputError
from poletrack.core import is_unix_time
from poletrack.events import Watch
from poletrack_services.publish.archive import Archive, StreamRecord
from poletrack_services.runtime import messages

_MOST_ENDED = 1000
"""The maximum number of closed streams that ``status`` lists, which bounds the answer's size."""


def describe_streams(
    archive: Archive, watches: dict[str, Watch], alarms: dict[str, list[dict[str, Any]]]
) -> list[dict[str, Any]]:
    """Return the status entries of all open streams and of up to `_MOST_ENDED` closed streams.

    Closed streams with alarms are chosen first, then the most recent. `watches` holds the event
    detectors of the open streams.
    """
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
    fields = {
        "stream": record.name,
        "last_sample": record.start + record.done / record.rate,
        "dated": is_unix_time(record.start, now=record.updated),
        "rate": record.rate,
    }
    silences = list(watch.silences.ongoing) if watch else []
    return messages.status(fields, summary, alarms, silences, ending=record.status)
