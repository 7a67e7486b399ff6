"""Comparison of bursts and pressure fronts between streams, which may be in any partitions.

A *meeting* collects, in one partition, the bursts of all streams that may coincide, or the pressure
fronts of all sensors on one pipe.
"""

import hashlib
from collections import deque
from typing import Any

from poletrack import InputError
from poletrack.client.protocol import wire
from poletrack.core import State, load_state
from poletrack.core.settings import Analysis, Config
from poletrack.events import Burst, EventDetector, Waiting, meeting_place
from poletrack.stream.conditioning import Front
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.kafka.resident import Resident

MEETING_MARK = "\0"
"""The prefix of a meeting's name. It is unprintable, so no stream's name can begin with it."""


def meeting_of(waiting: Waiting, analysis: Analysis) -> str:
    """Return an identifier for the group of streams within which `waiting` is compared.

    `waiting` is a burst or a pressure front. Bursts that may coincide share an identifier, as do
    the fronts on one pipe, so that they reach the same Kafka partition.
    """
    return hashlib.sha256(meeting_place(waiting, analysis).encode()).hexdigest()[:16]


class Meeting(Resident):
    """A detector of coincidences and ruptures, fed with the bursts and fronts of several streams.

    The members that own those streams forward each burst or front at least once, in a ``meet``
    record. Repeats are recognised by their numbers and dropped.
    """

    def __init__(
        self, name: str, config: Config, outlet: Outlet, saved: State, offset: int
    ) -> None:
        super().__init__(name, config, outlet, saved, offset)
        self._numbers: dict[str, int] = saved.get("numbers", {})  # The highest, by stream.
        self._waiting: deque[Waiting] = deque(saved.get("waiting", ()))
        self._detector = EventDetector(config, self._keep)
        self._detector.recall(self._waiting)

    def take(self, message: wire.Message) -> None:
        stream, number = message.text("stream"), message.integer("number")
        if number <= self._numbers.get(stream, -1):
            return
        try:
            waiting = load_state(message.frames[0] if message.frames else b"")
        except InputError as error:
            raise wire.Refusal("malformed", str(error)) from None
        match waiting:
            case Burst() | (str(), Front()):
                self._numbers[stream] = number
                events = self._detector.meet(waiting)
                self._outlet.publish_events(events, self._detector, self.alarms)
            case _:
                raise wire.Refusal("malformed", "a 'meet' message must hold a burst or a front")

    def status(self) -> list[dict[str, Any]]:
        return [{"stream": name, "alarms": own} for name, own in self.alarms.by_stream().items()]

    def _keep(self, waiting: Waiting) -> None:
        self._waiting.append(waiting)
        while len(self._waiting) > self._detector.remembered:
            self._waiting.popleft()

    def _state(self) -> dict[str, Any]:
        return {"numbers": self._numbers, "waiting": list(self._waiting)}
