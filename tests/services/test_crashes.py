"""Whatever is killed, and whenever, rows and events are those of the same samples in a file."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from scipy.signal import lfilter

import poletrack
from live import PATIENCE, RATE, Service, assert_same, of_type, rows
from poletrack.core.tables import EVENT, as_event

CONFIG = """
window = 128
[[streams]]
match = "plain"
baseline = "20s"
[[streams]]
match = "band"
window = 512
band = [60, 160]
[[streams]]
match = "faint"
lookahead = 2048
[[streams]]
match = "whiten*"
whiten = true
window = 64
coincidence = {delay = "10ms"}
[[streams]]
match = "ambient"
ambient = true
window = 8192
hop = 4096
"""
NAMES = ["plain", "band", "faint", "whiten1", "whiten2", "ambient"]
COUNT = 90_000
SEED = int(os.environ.get("SEED", "0"))


def signal(number):
    """Coloured noise with holes, a tone that shifts, and a blow about every second."""
    random, t = np.random.default_rng([SEED, number]), np.arange(COUNT) / RATE
    samples = lfilter([1], [1, -0.9], random.standard_normal(COUNT))
    samples += lfilter([0.3], [1, -1.5, 0.98], random.standard_normal(COUNT))
    samples += 8 * np.cos(2 * np.pi * np.where(t < 60, 70, 73) * t)
    for at in np.arange(1.0, 89, 1.37):
        samples += 60 * (t > at) * np.exp(-9 * abs(t - at)) * np.sin(2 * np.pi * 140 * (t - at))
    samples[random.integers(COUNT, size=30)] = np.nan
    samples[41_000:41_700] = np.nan
    return samples


def in_order(events):
    return sorted(map(repr, events.tolist()))


@pytest.mark.long
def test_each_stage_and_then_everything_is_killed(tmp_path):
    streams = {name: signal(number) for number, name in enumerate(NAMES)}
    victims = ["publish", "ingest", "solve", "ingest", "publish", "everything"]
    cuts = np.cumsum(np.random.default_rng(SEED).integers(9000, 15_000, size=len(victims)))
    settings = {"ingest": f"ipc://{tmp_path}/in", "window": None, "hop": None}
    with ThreadPoolExecutor(len(NAMES)) as threads, ExitStack() as stack:
        service = stack.enter_context(Service(tmp_path, CONFIG, **settings))
        senders = {name: service.sender(name) for name in NAMES}
        progress = stack.enter_context(poletrack.Subscriber(service.publish, "plain", replay=True))

        def send(name):
            with senders[name] as sender:
                for start, stop in zip([0, *cuts], [*cuts, COUNT], strict=True):
                    sender.send(streams[name][start:stop])
                    while stop in killed and not killed[stop].wait(0.02):
                        sender.send([])  # It resends only when it is called.

        killed = {stop: threading.Event() for stop in cuts}
        stack.callback(lambda: [event.set() for event in killed.values()])
        sending = threads.map(send, NAMES)
        for victim, start, stop in zip(victims, [0, *cuts], cuts, strict=False):
            reached = -1.0
            while reached < min((start + stop) / 2, stop - 1000) / RATE:
                message = progress.receive(PATIENCE)
                reached = message["rows"]["time"][-1] if "rows" in message else reached
            if victim == "everything":
                service.kill()
                service = stack.enter_context(Service(tmp_path, CONFIG, **settings))
            else:
                service.stages(victim)[0].kill()
            killed[stop].set()
        list(sending)
        messages = service.replay(None)

    expected = poletrack.track(streams, RATE, config=tmp_path / "service.toml")
    for name in NAMES:
        own = [message for message in messages if message["stream"] == name]
        assert len(rows(own)) > 15
        assert_same(
            rows(own).astype(expected.rows.dtype), expected.rows[expected.rows["stream"] == name]
        )
        missing = [gap.get("filled", gap["stop"] - gap["start"]) for gap in of_type("gap", own)]
        assert sum(missing) == np.isnan(streams[name]).sum()
    events = np.array([as_event(message) for message in of_type("event", messages)], EVENT)
    assert in_order(events) == in_order(expected.events)
    assert {"burst", "shift", "coincidence"} <= set(events["kind"])
