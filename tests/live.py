"""Real services for the tests to talk to."""

import json
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import poletrack
from poletrack.client.protocol import Connection
from poletrack_services.runtime.watchdog import Watchdog

POLETRACK = [sys.executable, "-m", "poletrack_services"]
ANY_PORT = "tcp://127.0.0.1:*"
RATE = 1000.0
WINDOW, HOP = 256, 128
PATIENCE = 200
"""Seconds after which a wait has failed. A first compilation on a busy machine fits."""


class Command:
    """A running `poletrack` command, whose standard error is collected in `lines`."""

    def __init__(self, *arguments, program=POLETRACK, **options):
        self.lines = []
        self._changed = threading.Condition()
        self._is_silent = False
        self.process = psutil.Popen(
            [*program, *map(str, arguments)], stderr=subprocess.PIPE, text=True, **options
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.process.stderr:
            for line in self.process.stderr:
                with self._changed:
                    self.lines.append(line)
                    self._changed.notify_all()
        with self._changed:
            self._is_silent = True
            self._changed.notify_all()

    @property
    def log(self):
        return "".join(self.lines)

    def wait_for(self, text, count=1):
        """Wait until `count` lines hold `text`, and return the last of them."""

        def found():
            return [line for line in self.lines if text in line]

        with self._changed:
            self._changed.wait_for(lambda: len(found()) >= count or self._is_silent, PATIENCE)
        assert len(found()) >= count, f"{text!r} never came:\n{self.log}"
        return found()[count - 1]

    def finish(self):
        """Wait until the command and all its children are gone, and return its exit status."""
        status = self.process.wait(PATIENCE)
        self._reader.join(PATIENCE)
        assert self._is_silent, "a child has outlived the command"
        assert "Traceback" not in self.log, self.log
        return status

    def stop(self):
        self.process.terminate()
        return self.finish()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            for process in [self.process, *self.process.children()]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()
        self._reader.join(PATIENCE)


class Service(Command):
    """`poletrack run` in `folder`, on free ports unless `settings` (flags) name others."""

    def __init__(self, folder, config="", **settings):
        (folder / "service.toml").write_text(config)
        defaults = {"ingest": ANY_PORT, "publish": ANY_PORT, "window": WINDOW, "hop": HOP}
        settings = defaults | {"metrics": "127.0.0.1:0", "workers": 1} | settings
        flags = [
            f"--{key.replace('_', '-')}={value}"
            for key, value in settings.items()
            if value is not None
        ]
        super().__init__("run", "service.toml", *flags, cwd=folder)

    def __enter__(self):
        try:
            self.addresses = dict(word.split("=") for word in self.wait_for("ready ").split()[1:])
        except BaseException:
            self.__exit__()
            raise
        self.ingest, self.publish = self.addresses["ingest"], self.addresses["publish"]
        return self

    def stages(self, role):
        def has_role(process):
            try:
                return process.cmdline()[-1:] == [role]
            except psutil.Error:
                return False

        return [process for process in self.process.children() if has_role(process)]

    def get(self, path):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.addresses['metrics']}{path}") as answer:
            return answer.read().decode()

    def metrics(self):
        """Each sample by its name, followed by its label's value if it has one."""
        return {
            " ".join([sample.name, *sample.labels.values()]): sample.value
            for family in text_string_to_metric_families(self.get("/metrics"))
            for sample in family.samples
        }

    def kill(self):
        """Every process at once, as a crash of the machine would."""
        for process in [*self.process.children(), self.process]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.finish()

    def wait_for_metric(self, name, is_reached):
        deadline = time.monotonic() + PATIENCE
        while not is_reached(value := self.metrics()[name]):
            assert time.monotonic() < deadline, f"{name} stays at {value}"
            time.sleep(0.02)  # Metrics can only be polled.

    @contextmanager
    def more_solvers(self, count, key=None, server_key=None):
        """Add solvers in threads of this process, which has the kernels loaded already."""
        from poletrack_services import solve

        watchdogs = [_ThreadWatchdog() for _ in range(count)]
        with ThreadPoolExecutor(count + 1) as threads:
            connections = (Connection(self.ingest, "ingest", key, server_key) for _ in watchdogs)
            solving = threads.map(solve.run, connections, watchdogs)
            try:
                assert all(watchdog.is_hired.wait(PATIENCE) for watchdog in watchdogs)
                yield
            finally:
                for watchdog in watchdogs:
                    watchdog.stop()
                list(solving)

    def sender(self, name, **options):
        return poletrack.Sender(self.ingest, name, RATE, **{"timeout": PATIENCE} | options)

    def send(self, name, samples, **options):
        with self.sender(name, **options) as sender:
            sender.send(samples)

    def replay(self, name, **options):
        with poletrack.Subscriber(self.publish, name, True, until_end=True, **options) as reader:
            return list(reader)


class _ThreadWatchdog(Watchdog):
    def __init__(self):
        super().__init__(hears_signals=False)
        self.is_hired = threading.Event()

    def ready(self):
        self.is_hired.set()


class Peer:
    """A client that knows only the specification."""

    def __init__(self, address):
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.rcvtimeo = PATIENCE * 1000
        self.socket.connect(address)

    def say(self, kind, *frames, **fields):
        self.socket.send_multipart([msgpack.packb({"version": 1, "type": kind} | fields), *frames])

    def hear(self):
        """The next header that is not an acknowledgement."""
        while (header := msgpack.unpackb(self.socket.recv_multipart()[0]))["type"] == "ack":
            pass
        return header

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.destroy(linger=0)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def broker(folder, settings="allow_anonymous true", port=None):
    """Debian's mosquitto, on the port that is yielded."""
    if not (program := shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")):
        pytest.skip("needs the mosquitto broker")
    port = port or free_port()
    user = psutil.Process().username()
    (folder / "broker.conf").write_text(f"user {user}\nlistener {port} 127.0.0.1\n{settings}\n")
    with Command("-c", folder / "broker.conf", program=[program]) as running:
        running.wait_for("running")
        yield port


class Forwarder:
    """As `ssh -L`: it accepts, and hangs up if `target`, a port, does not or is None."""

    def __init__(self, target):
        self.target, self.accepted = target, threading.Semaphore(0)
        self._server, self._ends = socket.create_server(("127.0.0.1", 0)), []
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                near = self._server.accept()[0]
                self.accepted.release()
                try:
                    far = socket.create_connection(("127.0.0.1", self.target or 0))
                except OSError:
                    near.close()
                    continue
                self._ends += near, far
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
        self._shut(sink)

    def _shut(self, *ends):
        for end in ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def cut(self):
        self._shut(*self._ends)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._shut(self._server, *self._ends)
        for end in (self._server, *self._ends):
            end.close()


def port_of(address):
    return int(address.rpartition(":")[2])


def toml(table, **settings):
    return f"[[{table}]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in settings.items())


def read_until(service, name, last):
    """A source's stream never ends by itself: read it up to the window at `last`."""
    with poletrack.Subscriber(service.publish, name, replay=True) as reader:
        messages = []
        while not (of_type("tracks", messages[-1:]) and messages[-1]["rows"]["time"][-1] >= last):
            messages.append(reader.receive(PATIENCE))
    return messages


def tone(windows, seed=0):
    """A 110 Hz tone in noise that fills exactly so many windows."""
    t = np.arange(WINDOW + (windows - 1) * HOP) / RATE
    return np.cos(2 * np.pi * 110 * t) + 0.05 * np.random.default_rng(seed).standard_normal(len(t))


def offline(name, samples, **options):
    return poletrack.analyze(samples, RATE, window=WINDOW, hop=HOP, stream=name, **options)


def of_type(kind, messages):
    return [message for message in messages if message["type"] == kind]


def rows(messages):
    return np.concatenate([message["rows"] for message in of_type("tracks", messages)])


def assert_same(table, expected):
    assert len(expected)
    assert table.dtype == expected.dtype
    assert table.tobytes() == expected.tobytes()


def tone_windows(messages):
    """The number of each window that has the tone of `tone`, as often as it was delivered."""
    table = rows(messages)
    times = table["time"][(abs(table["frequency"] - 110) < 1) & (table["amplitude"] > 0.5)]
    return np.rint((times * RATE - WINDOW / 2) / HOP).astype(int).tolist()
