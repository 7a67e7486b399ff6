"""The sources stage: it fetches the streams named in the config, and sends them to ingest."""

import importlib.util
import threading
from collections.abc import Callable
from functools import partial

from poletrack._errors import SettingsError
from poletrack.stream import Plan, Stream
from poletrack_services.config import Config, GnuRadioSource
from poletrack_services.lifeline import TICK, Lifeline
from poletrack_services.sources import gnuradio
from poletrack_services.sources.relay import Relay


def run(config: Config, lifeline: Lifeline) -> None:
    """Give each source a thread until told to stop, then end the streams."""
    if config.mqtt and importlib.util.find_spec("paho") is None:
        raise SettingsError("MQTT sources need an extra: pip install 'poletrack[mqtt]'")
    stop = threading.Event()
    tasks: list[Callable[[], None]] = []
    for source in config.sources:
        is_complex = source.dtype.startswith("complex")
        Plan(Stream(source.stream, source.rate, 0.0, is_complex), config.analysis)  # Fail now.
        relay = Relay(source, config)
        if isinstance(source, GnuRadioSource):
            tasks.append(partial(relay.run, gnuradio.Reader(source), stop))
        else:
            from poletrack_services.sources import mqtt

            tasks.append(partial(relay.run, mqtt.Reader(source), stop))

    threads = [threading.Thread(target=task, daemon=True) for task in tasks]
    for thread in threads:
        thread.start()
    lifeline.ready()
    while not lifeline.stopping and all(thread.is_alive() for thread in threads):
        lifeline.pulse()
        stop.wait(TICK)
    stop.set()
    for thread in threads:
        thread.join()
    if not lifeline.stopping:
        raise RuntimeError("a source's thread has died")
