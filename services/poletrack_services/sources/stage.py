"""The main loop of the sources stage."""

import logging
import sqlite3
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import msgpack

from poletrack import InputError, PoletrackError, ServiceError
from poletrack.client.protocol import wire
from poletrack.core.settings import Config, GnuRadioSource, Login, MqttSource
from poletrack_services.runtime import internal
from poletrack_services.runtime.checks import check_plans
from poletrack_services.runtime.watchdog import TICK, Watchdog
from poletrack_services.sources.fleet import Fleet
from poletrack_services.sources.gnuradio import GnuRadioReader
from poletrack_services.sources.reader import LOSS
from poletrack_services.sources.relay import PATIENCE, Relay, resume
from poletrack_services.sources.spool import Session, Spool

log = logging.getLogger(__name__)


def run(config: Config, watchdog: Watchdog) -> None:
    """Run one thread for each GNU Radio source and each MQTT connection, until asked to stop."""
    check_plans(config)
    stop = threading.Event()
    with ExitStack() as resources:
        feeds: list[_Radio | Fleet] = [_Radio(source, config) for source in config.gnuradio]
        feeds += _fleets(config)
        threading.Thread(target=_retire, args=[config], daemon=True).start()
        threads = resources.enter_context(ThreadPoolExecutor(len(feeds) or 1))
        resources.callback(stop.set)
        running = [threads.submit(feed.run, stop) for feed in feeds]
        ingest = resources.enter_context(closing(internal.connect_to_ingest(config)))
        watchdog.ready()
        reported = 0
        while not (watchdog.stopping or any(one.done() for one in running)):
            watchdog.heartbeat()
            ingest.receive(TICK)
            count = sum(feed.unreadable for feed in feeds) - reported
            states = {x.stream: (x.is_up, x.fault) for feed in feeds for x in feed.conditions}
            paces = {x.stream: x.pace.warning for feed in feeds for x in feed.relays}
            report = msgpack.packb([states, {name: text for name, text in paces.items() if text}])
            if ingest.send(wire.encode("sources", report, unreadable=count)):
                reported += count
    try:
        for one in running:
            one.result()
    except sqlite3.OperationalError as error:
        raise ServiceError(
            f"cannot write to {config.spools}: {error}. The broker keeps its messages: free some "
            "disk space or set retain_size, then start again"
        ) from None


class _Radio:
    """Relays the samples of one GNU Radio sink to the ingest stage.

    The samples are not saved on disk, so the stream ends when the sources stage stops.
    """

    def __init__(self, source: GnuRadioSource, config: Config) -> None:
        self.unreadable, self._relay = 0, Relay(source, config)
        self._reader = GnuRadioReader(source, self._relay.least_gap)
        self.relays, self.conditions = [self._relay], [self._reader]

    def run(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                try:
                    chunk = self._reader.read(PATIENCE)
                except InputError as error:
                    log.warning("skipped a message for %r: %s", self._reader.stream, error)
                    self.unreadable, chunk = self.unreadable + 1, LOSS
                self._relay.take(chunk)
        finally:
            self._reader.close()
            self._relay.end()


def _fleets(config: Config) -> list[Fleet]:
    """Group the MQTT sources by broker, login and session, and return a `Fleet` for each group."""
    groups: dict[tuple[str, str], list[MqttSource]] = {}
    for source in config.mqtt:
        name = source.client_id or Spool.own_session(source, config.spools)
        login = source.model_dump_json(include={"broker", *Login.model_fields})
        groups.setdefault((login, name), []).append(source)
    fleets, ranks = [], Counter[tuple[str, str | None, str]]()
    for (_, name), sources in groups.items():
        ranks[user := (sources[0].broker, sources[0].username, name)] += 1
        fleets.append(Fleet(sources, Session(config.spools, sources[0], name, ranks[user]), config))
    return fleets


def _retire(config: Config) -> None:
    """End the streams of MQTT sources that left the config, and delete their saved samples."""
    for path in Spool.paths_of_others(config.mqtt, config.spools):
        spool = Spool(path)
        try:
            if place := spool.place():
                resume(config, place, spool).close()
        except PoletrackError as error:
            log.error(
                "cannot end the stream of a source that was removed from the config: %s", error
            )
        spool.remove()
