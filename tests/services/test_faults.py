"""Every delivery promise, kept while real processes are killed and stopped."""

import itertools
import os
import re
import resource
import signal
import socket
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import numpy as np
import psutil
import pytest

import poletrack
from live import (
    HOP,
    PATIENCE,
    RATE,
    WINDOW,
    Command,
    Peer,
    Service,
    assert_same,
    of_type,
    offline,
    rows,
    tone,
    tone_windows,
)
from poletrack import Sender, ServiceError, Subscriber, estimate
from poletrack.client.protocol import Connection
from poletrack.core.tables import TRACK_ROW
from poletrack_services import solve
from poletrack_services.runtime.watchdog import Watchdog


def test_rows_are_unchanged_when_solvers_are_killed_and_stopped(tmp_path):
    samples = tone(600)
    cuts = np.sort(np.random.default_rng(0).integers(len(samples), size=4))
    faults = [signal.SIGSTOP, signal.SIGKILL, signal.SIGKILL, signal.SIGSTOP]
    victims = set()

    def next_victim():
        """A solver that has joined. One that was merely slow may have been replaced unasked."""
        for count in itertools.count(1):
            pid = int(re.search(r":(\d+)' joined", service.wait_for("joined", count))[1])
            if pid not in victims and psutil.pid_exists(pid):
                victims.add(pid)
                return pid

    with Service(tmp_path, "lease = '1s'", workers=2) as service:
        with service.sender("s") as sender:
            sender.send(samples[: cuts[0]])
            for count, (start, stop) in enumerate(itertools.pairwise([*cuts, len(samples)])):
                if count == 2:  # A window that met all four faults would rightly be given up.
                    sent = (start - WINDOW) // HOP + 1
                    service.wait_for_metric("poletrack_windows_total", lambda n, m=sent: n == m)
                with suppress(ProcessLookupError):
                    os.kill(next_victim(), faults[count])
                sender.send(samples[start:stop])
        messages = service.replay("s")
        service.wait_for("is stuck: killing it")
        assert service.metrics()["poletrack_retries_total"] >= 1
    assert_same(rows(messages), offline("s", samples))
    assert not of_type("gap", messages)


def test_no_window_is_lost_or_doubled_when_ingest_or_publish_is_killed(tmp_path):
    count, samples = 600, tone(600)
    with Service(tmp_path) as service, Subscriber(service.publish, "s", until_end=True) as reader:
        messages = []
        with service.sender("s") as sender:
            for victim, chunk in zip(
                ["publish", "ingest"], np.split(samples, [30_000]), strict=True
            ):
                sender.send(chunk)
                messages.append(reader.receive())
                service.stages(victim)[0].kill()
        messages += reader
        service.wait_for("ingest (pid")
    assert tone_windows(messages) == list(range(count))
    assert_same(rows(messages), offline("s", samples))
    assert [message["number"] for message in messages] == list(range(1, len(messages) + 1))
    assert not of_type("gap", messages)
    table = rows(messages)
    assert len(set(table["track"][table["amplitude"] > 0.5])) == 1


def test_a_stream_and_its_subscriber_outlive_the_whole_service(tmp_path):
    addresses = {"ingest": "ipc://in", "publish": "ipc://out", "metrics": "127.0.0.1:0"}
    first, second, third = np.split(tone(150), [5000, 12_000])
    with (
        pytest.MonkeyPatch.context() as patch,
        ExitStack() as stack,
        ThreadPoolExecutor(1) as thread,
    ):
        patch.chdir(tmp_path)
        reader = stack.enter_context(Subscriber("ipc://out", "s", until_end=True))
        assert reader.receive(timeout=0) is None
        sender = stack.enter_context(Sender("ipc://in", "s", RATE, timeout=200))
        with Service(tmp_path, **addresses) as service:
            sender.send(first)
            assert reader.receive()["type"] == "start"
            service.wait_for_metric("poletrack_samples_total", lambda n: n == len(first))
            service.process.send_signal(signal.SIGINT)
            for child in service.process.children():  # As systemd signals a whole unit.
                with suppress(psutil.NoSuchProcess):
                    child.terminate()
            assert service.finish() == 0
            assert "WARNING" not in service.log
        with closing(sqlite3.connect("poletrack.sqlite")) as archive:
            (done,) = archive.execute("SELECT done FROM streams").fetchone()
        assert done == (len(first) - WINDOW) // HOP * HOP + 1  # All that had arrived is archived.

        sending = thread.submit(sender.send, second)
        with Service(tmp_path, **addresses) as service:
            sending.result()
            service.stages("solve")[0].terminate()
            service.wait_for("exited with status 0: restarting it")
            sender.send(third)
            sender.close()
            messages = list(reader)
            children = service.process.children()
            service.process.kill()
            service.finish()
    assert len(children) == 3
    assert tone_windows(messages) == list(range(150))
    assert [message["number"] for message in messages] == list(range(2, len(messages) + 2))


def test_a_stop_finishes_what_has_arrived_and_makes_no_gap_of_what_has_not(tmp_path):
    samples = tone(10)
    expected = offline("whole", samples)
    with Service(tmp_path, workers=0) as service, Peer(service.ingest) as peer:
        for name, count in (("whole", len(samples)), ("cut", WINDOW)):
            peer.say("open", stream=name, token="t", rate=RATE)
            assert peer.hear()["type"] == "opened"
            peer.say("samples", samples[:count].tobytes(), stream=name, index=0, dtype="<f8")
        service.wait_for_metric("poletrack_samples_total", lambda n: n == len(samples) + WINDOW)
        service.process.terminate()
        service.wait_for("no more samples")
        peer.say("samples", samples[WINDOW:].tobytes(), stream="cut", index=WINDOW, dtype="<f8")
        for name in ("cut", "whole"):
            peer.say("end", stream=name, index=len(samples))
        peer.say("marker")
        assert peer.hear()["code"] == "unknown_type"
        with service.more_solvers(1):
            assert service.finish() == 0
    with closing(sqlite3.connect(tmp_path / "poletrack.sqlite")) as archive:
        streams = archive.execute("SELECT name, status, done FROM streams ORDER BY name").fetchall()
        data = archive.execute("SELECT data FROM messages WHERE stream = 'whole'").fetchall()
    assert streams == [("cut", "open", 1), ("whole", "ended", 9 * HOP + 1)]
    assert sum(len(blob) for (blob,) in data) == len(expected) * TRACK_ROW.itemsize


POISONED_WORKER = """
import os, sys
from poletrack import estimate, stream
from poletrack.client.protocol import Connection
from poletrack_services import solve
from poletrack_services.runtime.watchdog import Watchdog

def die_on_window_7(batch):
    if batch.first <= 7 < batch.first + len(batch):
        os._exit(9)
    return estimate.solve(batch)

stream.compile_kernels()
while True:
    if (child := os.fork()) == 0:
        solve.run(Connection(sys.argv[1], "ingest", None, None), Watchdog(), die_on_window_7)
    os.waitpid(child, 0)
"""


def test_stages_run_alone_and_a_window_that_kills_every_solver_becomes_a_gap(tmp_path):
    ingest, publish = f"ipc://{tmp_path}/in", f"ipc://{tmp_path}/out"
    (tmp_path / "c.toml").write_text(
        f"ingest = '{ingest}'\npublish = '{publish}'\nmetrics = '127.0.0.1:0'\n"
        f"window = {WINDOW}\nhop = {HOP}\nmax_streams = 1\n"
    )
    with ExitStack() as stack:
        stages = [
            stack.enter_context(Command("stage", role, "c.toml", cwd=tmp_path))
            for role in ("publish", "ingest")
        ]
        with Sender(ingest, "s", RATE, timeout=200) as sender:
            early, late = np.array_split(tone(20), 2)
            sender.send(early)
            with pytest.raises(ServiceError, match="max_streams"):
                Sender(ingest, "one too many", RATE).close()
            with Command(ingest, program=[sys.executable, "-c", POISONED_WORKER]):
                stages[1].wait_for("gave up a window")
            worker = stack.enter_context(Command("worker", "--connect", ingest))
            sender.send(late)
        with Subscriber(publish, "s", replay=True, until_end=True) as reader:
            messages = list(reader)
        for command in (worker, *stages):
            command.process.terminate()
        assert [command.finish() for command in (worker, *stages)] == [0, 0, 0]
    (gap,) = of_type("gap", messages)
    assert (gap["reason"], gap["start"], gap["windows"]) == ("unsolvable", 7 * HOP, 1)
    assert tone_windows(messages) == [k for k in range(20) if k != 7]


@pytest.mark.skipif(sys.platform != "linux", reason="sets the limits of another process")
def test_a_full_disk_stops_the_service_clearly_and_damages_nothing(tmp_path):
    with Service(tmp_path) as service:
        service.send("safe", tone(10))
        size = (tmp_path / "poletrack.sqlite-wal").stat().st_size
        service.stages("publish")[0].rlimit(resource.RLIMIT_FSIZE, (size, size))
        with Peer(service.ingest) as late:
            late.say("open", stream="late", token="t", rate=RATE)
            assert service.finish() == 1
            while late.socket.poll(0):
                assert b"opened" not in late.socket.recv()
        assert "free some disk space" in service.log
    with closing(sqlite3.connect(tmp_path / "poletrack.sqlite")) as archive:
        assert archive.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        assert archive.execute("SELECT name, status FROM streams").fetchall() == [("safe", "ended")]


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        service = Service(tmp_path, ingest=address)
        assert service.finish() == 1
    assert f"cannot listen on {address}: Address already in use" in service.log


@pytest.mark.parametrize("fails", ["every window", "what others solve"])
def test_a_faulty_solver_is_sent_away_and_costs_no_window(tmp_path, fails):
    def faulty(batch):
        if fails == "every window" or batch.samples.shape[-1] == 256:
            raise MemoryError
        return estimate.solve(batch)

    samples = tone(300)
    with Service(tmp_path, workers=0) as service, ThreadPoolExecutor() as threads:
        connection = Connection(service.ingest, "ingest", None, None)
        solving = threads.submit(solve.run, connection, Watchdog(hears_signals=False), faulty)
        service.wait_for("joined")
        if fails == "every window":  # Then even the only solver takes no window with it.
            sending = threads.submit(service.send, "s", samples)
            service.wait_for("will get no more jobs")
        with service.more_solvers(1):
            sending.result() if fails == "every window" else service.send("s", samples)
        with pytest.raises(poletrack.ServiceError, match="this solver fails"):
            solving.result(PATIENCE)
        assert_same(rows(service.replay("s")), offline("s", samples))
