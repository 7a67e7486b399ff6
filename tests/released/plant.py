"""A small plant whose service is stopped midway, upgraded, and started again.

`2bee4e4/stored.zip` is what that release left after `before_upgrade`. To write such a file, run
this module with a checkout of a release first on ``PYTHONPATH``, and the file's name as argument.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from paho.mqtt import publish

import poletrack
from live import Service, broker, toml

RATE, WINDOW, HOP = 250.0, 64, 32
SEEN = 120 * HOP
"""The samples of the pump before the upgrade."""


def service(folder, port):
    config = toml("streams", match="bell", baseline="20s")
    config += toml("streams", match="geophone*", coincidence={"delay": "10ms"}).replace('":', '" =')
    config += toml("mqtt", stream="pump", rate=RATE, broker=f"127.0.0.1:{port}", topic="t")
    return Service(folder, config, window=WINDOW, hop=HOP)


def noisy(samples, seed):
    return samples + 0.01 * np.random.default_rng(seed).standard_normal(len(samples))


def bell(seconds, damping):
    since = np.arange(seconds * RATE) / RATE % 2
    return noisy(np.exp(-damping * since) * np.sin(100 * np.pi * since), damping)


def geophone(seed):
    since = np.maximum(np.arange(12 * RATE) / RATE - 6, 0)
    return noisy(np.exp(-12 * since) * np.sin(80 * np.pi * since), seed)


def pump():
    return noisy(np.cos(2 * np.pi * 30 * np.arange(2 * SEEN) / RATE), 0)


def post_pump(port, start, stop):
    samples = pump()
    chunks = ({"index": k, "samples": samples[k : k + 96].tolist()} for k in range(start, stop, 96))
    publish.multiple([("t", json.dumps(chunk), 1) for chunk in chunks], "127.0.0.1", port)


def send(running, name, samples, start=0.0):
    with poletrack.Sender(running.ingest, name, RATE, start=start, timeout=200) as sender:
        sender.send(samples)


def before_upgrade(folder):
    """Leave a baseline, an alarm, a burst that waits for its partner, and an open MQTT stream."""
    with ExitStack() as stack:
        port = stack.enter_context(broker(folder))
        running = stack.enter_context(service(folder, port))
        running.wait_for("subscribed")
        post_pump(port, 0, SEEN)
        running.wait_for_metric("poletrack_windows_total", lambda count: count == SEEN // HOP - 1)
        send(running, "bell", bell(30, 3))
        send(running, "geophone a", geophone(1))
        send(running, "stuck", np.ones(int(6 * RATE)))
        assert running.stop() == 0
    for path in folder.rglob("*.sqlite"):
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        before_upgrade(Path(scratch))
        for name in ("broker.conf", "poletrack.sqlite-lock", "poletrack.sqlite-reserve"):
            Path(scratch, name).unlink()
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", scratch)
