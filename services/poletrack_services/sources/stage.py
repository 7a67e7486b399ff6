"""The loop of the sources stage."""

import logging
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import msgpack

from poletrack import PoletrackError, ServiceError
from poletrack.client.protocol import wire
from poletrack.core.settings import Config, GnuRadioSource, MqttSource, Plan, Stream
from poletrack.stream.conditioning import longest_hole
from poletrack_services.runtime import internal
from poletrack_services.runtime.checks import check_plans
from poletrack_services.runtime.watchdog import TICK, Watchdog
from poletrack_services.sources.gnuradio import GnuRadioReader
from poletrack_services.sources.mqtt import MqttReader
from poletrack_services.sources.reader import Reader
from poletrack_services.sources.relay import Relay, resume
from poletrack_services.sources.spool import Spool

log = logging.getLogger(__name__)


def run(config: Config, watchdog: Watchdog) -> None:
    """Give each source a thread until told to stop."""
    check_plans(config)
    stop = threading.Event()
    with ExitStack() as resources:
        sources = [_open(source, config, resources) for source in config.sources]
        threading.Thread(target=_retire, args=[config], daemon=True).start()
        threads = resources.enter_context(ThreadPoolExecutor(len(sources) or 1))
        resources.callback(stop.set)
        running = [threads.submit(relay.run, reader, stop) for relay, reader in sources]
        ingest = resources.enter_context(closing(internal.connect_to_ingest(config)))
        watchdog.ready()
        reported = 0
        while not (watchdog.stopping or any(one.done() for one in running)):
            watchdog.heartbeat()
            ingest.receive(TICK)
            count = sum(relay.unreadable for relay, _ in sources) - reported
            states = {reader.stream: (reader.is_up, reader.fault) for _, reader in sources}
            if ingest.send(wire.encode("sources", msgpack.packb(states), unreadable=count)):
                reported += count
    try:
        for one in running:
            one.result()
    except sqlite3.OperationalError as error:
        raise ServiceError(
            f"cannot write to {config.spools}: {error}. The broker keeps its messages: free some "
            "disk space or set retain_size, then start again"
        ) from None


def _open(
    source: GnuRadioSource | MqttSource, config: Config, resources: ExitStack
) -> tuple[Relay, Reader]:
    stream = Stream(source.stream, source.rate, is_complex=source.dtype.startswith("complex"))
    least_gap = longest_hole(Plan(stream, config.for_stream(source.stream))) + 1
    if isinstance(source, GnuRadioSource):
        return Relay(source, config, least_gap, None), GnuRadioReader(source, least_gap)
    spool = resources.enter_context(closing(Spool(Spool.path_of(source, config.spools))))
    return Relay(source, config, least_gap, spool), MqttReader(source, spool)


def _retire(config: Config) -> None:
    """End the streams of the MQTT sources that have left the config."""
    current: set[Path] = {Spool.path_of(source, config.spools) for source in config.mqtt}
    for path in set(config.spools.glob("*.sqlite")) - current:
        spool = Spool(path)
        try:
            if place := spool.place():
                resume(config, place, spool).close()
        except PoletrackError as error:
            log.error("cannot end the stream of a former source: %s", error)
        spool.remove()
