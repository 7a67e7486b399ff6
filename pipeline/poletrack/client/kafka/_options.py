"""The properties for librdkafka: poletrack's defaults, its fixed values, and the user's options."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from poletrack.core import SettingsError

FILE_VARIABLE = "POLETRACK_KAFKA_OPTIONS"

COMMON = {"client.id": "poletrack", "enable.metrics.push": False, "reconnect.backoff.max.ms": 2000}

PRODUCER = {"linger.ms": 2, "partitioner": "murmur2_random"}
"""The default properties of a producer. The partitioner matches that of Kafka's Java client, so
that both send a stream's key to the same partition."""

CONSUMER = {
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "partition.assignment.strategy": "range",
}

FIXED_PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 0}
"""The producer's properties that users cannot change. With them, a record is retried indefinitely,
and arrives exactly once and in order."""

FIXED_CONSUMER = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
}

_FIXED = {*FIXED_PRODUCER, *FIXED_CONSUMER, "bootstrap.servers", "delivery.timeout.ms"}
_FIXED |= {"transactional.id", "delivery.report.only.error"}


def user_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the user's properties: those in the POLETRACK_KAFKA_OPTIONS file, updated by `given`.

    Raise `SettingsError` if they include a property that poletrack must set itself.
    """
    if not isinstance(given, Mapping | None):
        raise SettingsError("'options' must be a dict of librdkafka's properties")
    options = _from_file(os.environ.get(FILE_VARIABLE)) | _flat(given or {})
    if fixed := sorted(options.keys() & _FIXED):
        raise SettingsError(
            f"poletrack sets the Kafka option {fixed[0]!r} itself, so that nothing is lost: "
            "remove it"
        )
    return options


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables into dotted keys, since TOML reads ``security.protocol`` as nested."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat |= _flat(value, f"{prefix}{key}.") if is_table else {f"{prefix}{key}": value}
    return flat


def _from_file(path: str | None) -> dict[str, Any]:
    """Read a file of ``property=value`` lines. Errors quote no line, as it may hold a password."""
    try:
        lines = Path(path).read_text("utf-8-sig").splitlines() if path else []
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise SettingsError(f"cannot read {path}, which {FILE_VARIABLE} names: {cause}") from None
    options = {}
    for number, line in enumerate(map(str.strip, lines), start=1):
        if line and not line.startswith("#"):
            key, equals, value = line.partition("=")
            if not equals:
                raise SettingsError(f"line {number} of {path} must have the form property=value")
            options[key.strip()] = value.strip()
    return options
