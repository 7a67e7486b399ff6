"""Alarms for streams that are expected after a restart of the service, but do not come back."""

import time
from contextlib import suppress

from poletrack import SettingsError
from poletrack.core.settings import Config, Plan
from poletrack.stream.conditioning import NO_SAMPLES, Silence
from poletrack_services.publish.archive import Archive, StreamRecord
from poletrack_services.publish.events import LiveDetector


class Awaited:
    """The streams that should send samples after a restart of the service.

    These are the configured sources, and the streams whose sender vanished without ending them.
    Each raises a ``silent`` event if it has not opened by its deadline.
    """

    def __init__(self, archive: Archive, config: Config, events: LiveDetector) -> None:
        self._archive, self._config, self._events = archive, config, events
        self._due: dict[str, float] = {}

    def take_stock(self) -> None:
        """List the streams that should resume after a restart, and set a deadline for each.

        Call this `abandon_after` seconds after the restart, when the streams that still have a
        sender have resumed.
        """
        archive, began = self._archive, time.monotonic() - self._config.abandon_after
        records = archive.abandoned_streams()
        for source in (source for source in self._config.sources if not source.is_fleet):
            start = archive.now() * source.dates
            unheard = StreamRecord(source.stream, "", "", "ended", source.rate, start, False)
            records.append(archive.stream(source.stream) or unheard)
            if records[-1] is unheard:
                archive.save_stream(unheard)
        self._due = {record.name: began + record.saved().pause for record in records}

    def check(self, now: float) -> None:
        """Raise a ``silent`` event for each stream that has not resumed in time after a restart.

        `now` is the monotonic time.
        """
        for name in self._due.keys() & self._events.watches.keys():
            del self._due[name]
        for name in [name for name, due in self._due.items() if due <= now]:
            del self._due[name]
            if (record := self._archive.stream(name)) and self._is_missed(record):
                with suppress(SettingsError):
                    self._events.open(plan := Plan(record.stream, self._config.for_stream(name)))
                    self._events.take(plan, Silence(NO_SAMPLES, record.done, record.done))
                    self._events.close(plan)

    def _is_missed(self, record: StreamRecord) -> bool:
        sources = (source.stream for source in self._config.sources)
        return record.status == "abandoned" or record.name in sources
