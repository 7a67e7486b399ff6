"""The properties that librdkafka is given: ours, and the user's over them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from poletrack.core import SettingsError

FILE_VARIABLE = "POLETRACK_KAFKA_OPTIONS"

COMMON = {"client.id": "poletrack", "enable.metrics.push": False, "reconnect.backoff.max.ms": 2000}

PRODUCER = {"linger.ms": 2, "partitioner": "murmur2_random"}
"""The partitioner is that of Kafka's Java client."""

CONSUMER = {
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 10,
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "partition.assignment.strategy": "range",
}

FIXED_PRODUCER = {"enable.idempotence": True, "message.timeout.ms": 0}
"""A record is tried for ever, and arrives once and in order."""

FIXED_CONSUMER = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
}

_FIXED = {*FIXED_PRODUCER, *FIXED_CONSUMER, "bootstrap.servers", "delivery.timeout.ms"}
_FIXED |= {"transactional.id", "delivery.report.only.error"}


def user_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the properties in the file that the environment names, and those `given` over them."""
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
    """Join the keys of nested tables, which is how TOML reads ``security.protocol = "SSL"``."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, Mapping)
        flat |= _flat(value, f"{prefix}{key}.") if is_table else {f"{prefix}{key}": value}
    return flat


def _from_file(path: str | None) -> dict[str, Any]:
    """Read lines of the form ``property=value``. No message quotes one, as it may be a password."""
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
