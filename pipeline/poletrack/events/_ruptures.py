"""Location of pipe ruptures, from the times at which a fall of pressure reaches two sensors.

A front is a sudden fall of pressure at one sensor. If a wave of speed c reaches sensors at the
positions a < b at the times s and t, its source is at ``(a + b) / 2 + c (s - t) / 2``. A source
outside the pair is located at the nearer sensor.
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
"""The maximum number of pressure fronts that are kept for each sensor. They are kept so that a
sensor whose data lag, or are sent later, can still be paired with them.
"""

_SPEED_ERROR = 0.01
"""The relative standard deviation assumed for the wave speed, which adds to a position's error."""

_TOO_SLOW = 1.15
"""The maximum delay between two sensors' pressure fronts, as a multiple of the nominal travel time
between them. The margin allows for a wave that is slower than the setting `wave_speed`.
"""

_SURE = 2.0
"""A source counts as between two sensors if it is more than this many standard deviations from
both. Otherwise it may be at or beyond a sensor, which the event's `at_sensor` then names.
"""


class Rupture(NamedTuple):
    """A rupture event, with the two pressure fronts from which it was located."""

    event: Event
    fronts: tuple[Front, Front]
    """The pressure fronts at the two sensors, in order of the sensors' positions."""


class Ruptures:
    """Pair the pressure fronts of one pipe's sensors, to detect and locate ruptures.

    The events do not depend on the order in which the fronts arrive.
    """

    def __init__(self, pipe: PipeSettings) -> None:
        self._pipe = pipe
        self._places = sorted({place for _, place in pipe.sensors})
        self._fronts: dict[str, list[Front]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._fronts.values()))

    def remember(self, front: Front) -> bool:
        """Store a pressure front and return true, or return false if it is a duplicate.

        Duplicates occur because the same front may be detected again after a restart.
        """
        own = self._fronts.setdefault(front.sensor, [])
        crossing = self._pipe.length / self._pipe.wave_speed
        if any(abs(old.time - front.time) < crossing for old in own):
            return False
        insort(own, front, key=attrgetter("time"))
        if len(own) > _MOST_FRONTS:
            own.pop(0 if own[0] is not front else -1)
        return True

    def completed_by(self, front: Front) -> list[Rupture]:
        """Return the ruptures that a newly stored pressure front forms with the other fronts."""
        found = list(self._pairs(front, -1)) + list(self._pairs(front, 1))
        ruptures = [one for one in found if self._inner_sensor(one) is None]
        # A source at or beyond an inner sensor is left for the next pair to locate. If the pairs on
        # both sides point to that sensor, the source is there, and is reported once.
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
        """Return the pressure front at the sensor named by the rupture's `at_sensor`, or None.

        `at_sensor` is set if the rupture may be at or beyond one of the two sensors that located
        it. The result is also None if that sensor is the first or last along the pipe.
        """
        at = (one for one in rupture.fronts if one.sensor == rupture.event.at_sensor)
        return next((one for one in at if self._place(one) in self._places[1:-1]), None)

    def _pairs(self, front: Front, side: int) -> Iterator[Rupture]:
        """Yield the ruptures that `front` forms with the fronts of a neighbouring sensor.

        `side` is -1 for the neighbour at the lower position, and 1 for the higher.
        """
        rank = self._places.index(self._place(front)) + side
        for sensor, fronts in self._fronts.items() if 0 <= rank < len(self._places) else ():
            if self._pipe.place_of(sensor) == self._places[rank]:
                pairs = ((front, other) if side > 0 else (other, front) for other in fronts)
                yield from filter(None, (self._placed(*pair) for pair in pairs))

    def _placed(self, near: Front, far: Front) -> Rupture | None:
        """Locate a rupture from two pressure fronts. `near` is at the lower position on the pipe.

        Return None if the delay between the fronts is too long for one wave. Also return None if
        the pressure recovered at both sensors, which indicates a brief spike.
        """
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
