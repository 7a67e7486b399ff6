"""Ruptures: a fall of pressure that reaches two sensors is placed by the difference in time.

With sensors at a and b, reached at the times s and t by a wave of speed c, the source is at
``(a + b) / 2 + c (s - t) / 2``. One that lies beyond a sensor gives that sensor's place.
"""

import math
from bisect import insort
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from poletrack.core.settings import PipeSettings
from poletrack.core.tables import Event
from poletrack.stream.conditioning import Front

_MOST_FRONTS = 256
"""Those that are kept of each sensor, for one that lags to be paired with."""

_SPEED_ERROR = 0.01
"""The standard deviation of the wave speed, as a share of it."""

_TOO_SLOW = 1.15
"""A wave may take up to so many times as long from one sensor to the next as it should."""

_SURE = 2.0
"""The standard deviations by which a source must be inside the sensors to be between them."""


class Rupture(NamedTuple):
    event: Event
    fronts: tuple[Front, Front]
    """By their sensors' places."""


class Ruptures:
    """Pair the fronts of one pipe. The events do not depend on the order in which those come."""

    def __init__(self, pipe: PipeSettings) -> None:
        self._pipe = pipe
        self._places = sorted({place for _, place in pipe.sensors})
        self._fronts: dict[str, list[Front]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._fronts.values()))

    def remember(self, front: Front) -> bool:
        """Keep a front, unless it is known: a restart may find the same one again."""
        own = self._fronts.setdefault(front.sensor, [])
        crossing = self._pipe.length / self._pipe.wave_speed
        if any(abs(old.time - front.time) < crossing for old in own):
            return False
        insort(own, front, key=attrgetter("time"))
        if len(own) > _MOST_FRONTS:
            own.pop(0 if own[0] is not front else -1)
        return True

    def completed_by(self, front: Front) -> list[Rupture]:
        """Return the ruptures that need this front, which has just been remembered."""
        found = list(self._pairs(front, -1)) + list(self._pairs(front, 1))
        ruptures = [one for one in found if self._inner_sensor(one) is None]
        # A source beyond an inner sensor is for the next pair to place, unless that points back.
        inner = {end: None for one in found if (end := self._inner_sensor(one))}
        for end in inner:
            sides = [
                [one for one in self._pairs(end, side) if self._inner_sensor(one) is end]
                for side in (-1, 1)
            ]
            ruptures += sides[0][:1] if all(sides) else []
        return ruptures

    def _place(self, front: Front) -> float:
        place = self._pipe.place_of(front.sensor)
        assert place is not None
        return place

    def _inner_sensor(self, rupture: Rupture) -> Front | None:
        """Return the front of the sensor that the source is at or beyond, if another is beyond."""
        at = (one for one in rupture.fronts if one.sensor == rupture.event.at_sensor)
        return next((one for one in at if self._place(one) in self._places[1:-1]), None)

    def _pairs(self, front: Front, side: int) -> Iterator[Rupture]:
        """Yield what a front makes with those of the next sensor on one side."""
        rank = self._places.index(self._place(front)) + side
        for sensor, fronts in self._fronts.items() if 0 <= rank < len(self._places) else ():
            if self._pipe.place_of(sensor) == self._places[rank]:
                pairs = ((front, other) if side > 0 else (other, front) for other in fronts)
                yield from filter(None, (self._placed(*pair) for pair in pairs))

    def _placed(self, near: Front, far: Front) -> Rupture | None:
        low, high, speed = self._place(near), self._place(far), self._pipe.wave_speed
        delay, delay_std = far.time - near.time, math.hypot(near.time_std, far.time_std)
        is_in_time = abs(delay) <= _TOO_SLOW * (high - low) / speed + 3 * delay_std
        if not (is_in_time and (near.is_lasting or far.is_lasting)):
            return None
        position = min(max((low + high - speed * delay) / 2, low), high)
        std = speed / 2 * math.hypot(delay_std, _SPEED_ERROR * delay)
        first = near if delay >= 0 else far
        is_between = low + _SURE * std < position < high - _SURE * std
        event = Event(
            "leak",
            f"{near.sensor}+{far.sensor}",
            first.time,
            snr_db=min(near.snr_db, far.snr_db),
            change="rupture",
            delay=delay,
            position=position,
            position_std=std,
            at_sensor="" if is_between else first.sensor,
        )
        return Rupture(event, (near, far))
