"""A thousand sensors: under one MQTT wildcard across a restart, and each with a key of its own."""

import json
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from zmq.auth.certs import create_certificates

import poletrack
from benchmarks._report import Report
from benchmarks._service import HOP, RATE, WINDOW, metrics, three_modes
from poletrack_services.runtime.process import allow_many_sockets
from poletrack_services.runtime.scratch import scratch_service

SLOW = True

_WINDOWS, _PATIENCE = 7, 120.0


def run(report: Report) -> None:
    allow_many_sockets()
    count = report.trials(1000)
    with TemporaryDirectory() as folder:
        if program := shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto"):
            with _broker(program, Path(folder)) as port:
                _over_mqtt(report, Path(folder), port, count)
        else:
            print("Skipping MQTT: install mosquitto.\n")
        _with_keys(report, Path(folder), count)


@contextmanager
def _broker(program: str, folder: Path) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n"
    (folder / "broker.conf").write_text(settings + "connection_messages false\n")
    with subprocess.Popen(
        [program, "-c", folder / "broker.conf"], stderr=subprocess.PIPE
    ) as broker:
        try:
            assert broker.stderr
            next(line for line in broker.stderr if b"running" in line)
            yield port
        finally:
            broker.terminate()


def _wait_for(addresses: dict[str, str], name: str, least: float) -> None:
    deadline = time.monotonic() + _PATIENCE
    while metrics(addresses).get(name, 0) < least and time.monotonic() < deadline:
        time.sleep(0.1)


def _over_mqtt(report: Report, folder: Path, port: int, count: int) -> None:
    """Half of each sensor's samples are published while the service is down."""
    from paho.mqtt import publish

    rng = report.generator("fleet")
    sensors = three_modes(_WINDOWS) + 0.1 * rng.standard_normal((count, (_WINDOWS + 1) * HOP))
    source = {"stream": "f", "rate": RATE, "broker": f"127.0.0.1:{port}", "topic": "plant/+"}
    settings = {"window": WINDOW, "hop": HOP, "workers": 1, "archive": folder / "archive.sqlite"}

    def post(chunks: range) -> None:
        messages = [
            (f"plant/{k}", json.dumps(samples[j * HOP :][:HOP].tolist()), 1, False)
            for j in chunks
            for k, samples in enumerate(sensors)
        ]
        publish.multiple([*messages], "127.0.0.1", port)

    with scratch_service(**settings, mqtt=[source]) as addresses:
        _wait_for(addresses, "source_up f", 1)
        started = time.perf_counter()
        post(range(4))
        _wait_for(addresses, "windows_total", 3 * count)
        first = time.perf_counter() - started
    post(range(4, _WINDOWS + 1))
    with scratch_service(**settings, mqtt=[source]) as addresses:
        started = time.perf_counter()
        _wait_for(addresses, "windows_total", (_WINDOWS - 3) * count)
        second = time.perf_counter() - started
    rows = poletrack.export(folder / "archive.sqlite").rows
    expected = (poletrack.analyze(samples, RATE, window=WINDOW, hop=HOP) for samples in sensors)
    same = sum(
        np.array_equal(rows["frequency"][rows["stream"] == f"f/{k}"], own["frequency"])
        for k, own in enumerate(expected)
    )
    header = ("sensors", "with the rows of analyze", "first half, s", "after the restart, s")
    report.table(header, [[count, same, first, second]])
    report.at_least("sensors with the rows of analyze", same, count)
    print()


def _with_keys(report: Report, folder: Path, count: int) -> None:
    (clients := folder / "clients" / "send").mkdir(parents=True)
    public, secret = create_certificates(folder, "service")
    keys = [create_certificates(clients, str(k))[1] for k in range(count)]
    with scratch_service(workers=1, key=Path(secret), clients=clients.parent) as addresses:

        def send(k: int) -> bool:
            keyed = {"key": keys[k], "server_key": public}
            try:
                with poletrack.Sender(addresses["ingest"], str(k), RATE, **keyed) as sender:
                    sender.send(three_modes(1))
            except poletrack.ServiceError:
                return False
            return True

        started = time.perf_counter()
        with ThreadPoolExecutor(count) as threads:
            served = sum(threads.map(send, range(count)))
        seconds = time.perf_counter() - started
    report.table(
        ("senders with keys, at once", "served", "all done in, s"), [[count, served, seconds]]
    )
    report.at_least("senders served within their default timeout", served, count)
