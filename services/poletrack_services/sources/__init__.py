"""The sources stage: it fetches the streams named in the config, and sends them to ingest."""

import threading
from contextlib import closing

from poletrack.config import Config, GnuRadioSource, MqttSource
from poletrack.protocol import wire
from poletrack_services.runtime import internal
from poletrack_services.runtime.checks import check_plans
from poletrack_services.runtime.watchdog import TICK, Watchdog
from poletrack_services.sources import gnuradio, mqtt
from poletrack_services.sources.relay import Reader, Relay


def run(config: Config, watchdog: Watchdog) -> None:
    """Give each source a thread until told to stop, then end the streams."""
    check_plans(config)
    stop = threading.Event()
    relays = [Relay(source, config) for source in config.sources]
    threads = [
        threading.Thread(target=relay.run, args=(_reader(source), stop), daemon=True)
        for relay, source in zip(relays, config.sources, strict=True)
    ]
    for thread in threads:
        thread.start()
    watchdog.ready()
    reported = 0
    with closing(internal.connect_to_ingest(config)) as ingest:
        while not watchdog.stopping and all(thread.is_alive() for thread in threads):
            watchdog.heartbeat()
            ingest.receive(TICK)
            count = sum(relay.unreadable for relay in relays) - reported
            if count and ingest.send(wire.encode("unreadable", count=count)):
                reported += count
    stop.set()
    for thread in threads:
        thread.join()
    if not watchdog.stopping:
        raise RuntimeError("a source's thread has died")


def _reader(source: GnuRadioSource | MqttSource) -> Reader:
    if isinstance(source, GnuRadioSource):
        return gnuradio.Reader(source)
    return mqtt.Reader(source)
