"""Streams from devices that write JSON to Kafka, in the payload format of an MQTT source."""

import zlib
from collections import deque
from dataclasses import dataclass, field

from poletrack import InputError, SettingsError
from poletrack.client.protocol import wire
from poletrack.core import portable
from poletrack.core.settings import Config
from poletrack_services.sources.mqtt import parse_json
from poletrack_services.sources.placement import Place, Placement

_REMEMBERED = 20
"""The number of recent payloads whose checksums are kept, to detect a producer's retries."""


@portable
@dataclass
class Device:
    """The state that converts one device's JSON payloads into the messages of a `Sender`."""

    place: Place | None = None
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))

    def note_loss(self) -> None:
        """Put a gap before the device's next samples, even if they carry no index to reveal it."""
        if self.place:
            self.place.has_loss = True

    def translate(
        self, name: str, payload: bytes, offset: int, now: float, config: Config
    ) -> list[wire.Message]:
        """Convert the JSON `payload` of the stream `name` into wire messages, or raise a `Refusal`.

        `offset` is the record's offset, and `now` is the Unix time at which it was written. An
        empty or repeated payload gives no message. If the device has restarted, an ``end`` message
        for its earlier stream comes first.
        """
        assert config.kafka
        if (device := config.kafka.devices_for(name)) is None:
            raise wire.Refusal(
                "settings",
                f"a record for {name!r} is not in the wire format. If it is JSON, give the "
                "stream's rate in a [[kafka.devices]] table that matches its name",
            )
        try:
            chunk = parse_json(payload, device.dtype, dates=device.dates)
            placement = Placement.of(name, device.rate, device.dtype, device.dates, config)
        except (InputError, SettingsError) as error:
            self.note_loss()
            code = "unreadable" if isinstance(error, InputError) else "settings"
            raise wire.Refusal(code, f"for {name!r}, {error}") from None
        mark = zlib.crc32(payload)
        if not len(chunk.samples) or (chunk.start is not None and mark in self.recent):
            return []
        self.recent.append(mark)
        found, place, index = [], self.place, None
        if place and place.opening["rate"] == device.rate:
            is_alike = place.opening["is_complex"] == (chunk.samples.dtype.kind == "c")
            index = placement.locate(chunk, place, now) if is_alike else None
        if place is None or index is None:
            found += [_message("end", place, place.position)] if place else []
            place, index = placement.first_place(chunk, f"device-{offset}", now), 0
        placement.advance(chunk, place, index, now)
        self.place, samples = place, chunk.samples
        found.append(_message("samples", place, index, samples.tobytes(), dtype=samples.dtype.str))
        return found


def _message(kind: str, place: Place, index: int, *frames: bytes, **fields: str) -> wire.Message:
    header = place.opening | {"complex": place.opening["is_complex"], "index": index} | fields
    return wire.Message(kind, header, frames)
