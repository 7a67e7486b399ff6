"""Forwarders, vanishing machines, other systems and containers."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

import poletrack
from live import PATIENCE, RATE, Command, Forwarder, Peer, Service, port_of, tone
from poletrack_services.cli.connecting import ServiceOptions
from poletrack_services.cli.options import AnalysisOptions
from poletrack_services.runtime.process import usable_cores

SENSOR = """
import sys, poletrack
sender = poletrack.Sender(sys.argv[1], "sensor", 1000)
sender.send([0.0, 1.0])
print("sent", file=sys.stderr, flush=True)
sys.stdin.read()
"""

AS_ON_WINDOWS = """
import os, signal, sys
import numba, psutil, zmq.auth
del signal.SIGHUP, os.sched_getaffinity, os.getuid
sys.modules["resource"] = sys.modules["fcntl"] = None
from poletrack_services.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.long
def test_a_sender_whose_machine_vanishes_frees_its_name_within_a_minute(tmp_path):
    name = f"pt{os.getpid()}"

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True, capture_output=True)

    with ExitStack() as stack:
        try:
            for side in "ab":
                ip(f"netns add {name}{side}")
                stack.callback(ip, f"netns delete {name}{side}")
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs iproute2, and the right to make network namespaces")
        ip(f"-n {name}a link add wire type veth peer name wire netns {name}b")
        for number, side in enumerate("ab", 1):
            ip(f"-n {name}{side} address add 192.0.2.{number}/24 dev wire")
            ip(f"-n {name}{side} link set wire up")
            ip(f"-n {name}{side} link set lo up")
        here, there = (["ip", "netns", "exec", name + side, sys.executable] for side in "ab")
        flags = ["--ingest=tcp://192.0.2.1:*", f"--publish=ipc://{tmp_path}/out", "--insecure"]
        (tmp_path / "c.toml").write_text("abandon_after = '1s'\nworkers = 1\n")
        service = stack.enter_context(
            Command("-m", "poletrack_services", "run", "c.toml", *flags, program=here, cwd=tmp_path)
        )
        ingest = service.wait_for("ready ").split()[1].removeprefix("ingest=")
        sensor = Command("-c", SENSOR, ingest, program=there, stdin=subprocess.PIPE)
        stack.callback(sensor.process.stdin.close)
        stack.enter_context(sensor).wait_for("sent")
        with poletrack.Subscriber(f"ipc://{tmp_path}/out", "sensor", replay=True) as reader:
            assert reader.receive(PATIENCE)["type"] == "start"
            ip(f"-n {name}b address flush dev wire")
            while (message := reader.receive(60))["type"] != "end":
                assert message["change"] == "no_samples"
    assert not message["complete"]


def test_clients_outlast_a_forwarder_that_hangs_up(service, name):
    with Forwarder(None) as to, Forwarder(None) as back, ThreadPoolExecutor(2) as threads:
        sender = poletrack.Sender(f"tcp://127.0.0.1:{to.port}", name, RATE, timeout=PATIENCE)
        reader = poletrack.Subscriber(f"tcp://127.0.0.1:{back.port}", name, True, until_end=True)
        with reader:
            sending = threads.submit(lambda: (sender.send(tone(1)), sender.close()))
            reading = threads.submit(list, reader)
            for forwarder, address in ((to, service.ingest), (back, service.publish)):
                assert all(forwarder.accepted.acquire(timeout=PATIENCE) for _ in range(20))
                forwarder.target = port_of(address)
            sending.result()
            assert [message["type"] for message in reading.result()] == ["start", "tracks", "end"]


def test_nil_stands_for_an_absent_field_and_an_unknown_name_is_told(service, name):
    with Peer(service.publish) as reader, Peer(service.ingest) as sender:
        nothing = dict.fromkeys(["after", "since", "latest", "archive", "until_end"])
        reader.say("fetch", stream=name, **nothing)
        assert reader.hear()["known"] is False
        nothing = dict.fromkeys(["start", "complex", "append", "reset_clock", "channels"])
        sender.say("open", stream=name, token="t", rate=RATE, **nothing)
        assert sender.hear()["type"] == "opened"
        sender.say("samples", bytes(8), stream=name, index=0, dtype="<f8", dropped=None)
        sender.say("end", stream=name, index=1, complete=None)
        assert sender.hear()["type"] == "ended"
        reader.say("fetch", stream=name)
        assert reader.hear()["known"] is True
    assert service.replay(name)[-1]["complete"]


@pytest.mark.long
def test_the_clients_need_nothing_that_windows_lacks(tmp_path):
    np.save(tmp_path / "tone.npy", tone(3))

    def start(*arguments):
        return Command(*arguments, program=[sys.executable, "-c", AS_ON_WINDOWS], cwd=tmp_path)

    with Service(tmp_path, workers=0) as service, start("worker", "--connect", service.ingest):
        for arguments in (
            ["send", "tone.npy", "--rate=1000", "--to", service.ingest],
            ["subscribe", "--replay", "--until-end", "-o", "rows.csv", "--from", service.publish],
        ):
            with start(*arguments) as client:
                assert client.finish() == 0
    assert len((tmp_path / "rows.csv").read_text().splitlines()) == 4
    with start("run") as refused:
        assert refused.finish() == 1
    assert "WSL" in refused.log


def test_the_environment_gives_the_addresses_that_nothing_else_does(tmp_path, monkeypatch):
    for key in ("INGEST", "PUBLISH"):
        monkeypatch.setenv(f"POLETRACK_{key}", f"ipc://{key}")
    monkeypatch.setenv("POLETRACK_METRICS", "0.0.0.0:1")
    (tmp_path / "c.toml").write_text("publish = 'ipc://file'")
    config = ServiceOptions(ingest="ipc://flag").load(tmp_path / "c.toml", AnalysisOptions())
    assert (config.ingest, config.publish, config.metrics) == (
        "ipc://flag",
        "ipc://file",
        "0.0.0.0:1",
    )


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == cores
