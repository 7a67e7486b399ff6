"""The streams of devices that write JSON, as they would to an MQTT source."""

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
"""A producer may write its last few records again, and they are told by their checksums."""


@portable
@dataclass
class Device:
    """Turns a device's payloads into the messages that a `Sender` would have written."""

    place: Place | None = None
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))

    def note_loss(self) -> None:
        """Make a gap before the next samples, even if they have no index that shows one."""
        if self.place:
            self.place.has_loss = True

    def translate(
        self, name: str, payload: bytes, offset: int, now: float, config: Config
    ) -> list[wire.Message]:
        """Return the messages for the record at `offset`, which was written at a Unix time."""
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
