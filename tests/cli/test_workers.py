"""The rows are the same wherever the windows are solved."""

import os
import signal
import socket

import numpy as np
import psutil
import pytest

from poletrack.config import Analysis
from poletrack.files import open_recording
from poletrack.offline import Found, Pool, _pools, _steps, open_pool
from poletrack.stream import Plan


@pytest.fixture
def long(tmp_path, monkeypatch):
    """Two channels that make many tasks, one of them with a gap."""
    monkeypatch.setattr(_steps, "_TASK_COST", 2**14)
    time = np.arange(12_000)
    samples = 0.1 * np.random.default_rng(12).standard_normal((len(time), 2))
    samples += np.transpose([np.cos(0.3 * time + 1e-6 * time**2), np.cos(1.1 * time)])
    samples[7000:7100, 1] = np.nan
    np.save(tmp_path / "long.npy", samples)
    return tmp_path / "long.npy"


def planned(recording):
    return {recording: [Plan(stream, Analysis()) for stream in recording.channels]}


def test_local_workers(cli, long):
    alone = cli("analyze", long, "--rate", 1)
    assert len(alone["time"]) > 170
    assert cli("analyze", long, "--rate", 1, "--workers", 2).out == alone.out


def test_work_in_flight_is_bounded(long):
    submitted = []

    class Counting(_pools._Here):
        def submit(self, *arguments):
            submitted.append(arguments)
            return super().submit(*arguments)

    with open_recording(long, rate=1) as recording:
        steps = _steps.steps(planned(recording), Pool(Counting(), lambda: 3))
        next(steps)
        assert len(submitted) == 3
        list(steps)
    assert len(submitted) > 6


def test_dask_also_after_a_worker_is_killed(cli, long):
    distributed = pytest.importorskip("distributed")

    def rows(pool, after_first_step=lambda: None):
        found = []
        with open_recording(long, rate=1) as recording:
            for plan, item in _steps.steps(planned(recording), pool):
                if isinstance(item, Found):
                    found or after_first_step()
                    found.append((plan.stream.name, item.rows.tobytes()))
        return found

    local = cli("analyze", long, "--rate", 1)
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        address = cluster.scheduler_address
        assert cli("analyze", long, "--rate", 1, "--scheduler", address).out == local.out
        victim = next(iter(cluster.workers.values())).pid
        with open_pool(None, address) as dask, open_pool(None, None) as here:
            assert rows(dask, lambda: os.kill(victim, signal.SIGKILL)) == rows(here)
        assert not psutil.pid_exists(victim)


def test_an_absent_scheduler_is_status_1(cli, hum, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_pools, "_PATIENCE", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        result = cli("analyze", hum, "--scheduler", f"127.0.0.1:{unanswered.getsockname()[1]}")
    assert (result.status, "no Dask scheduler answers" in result.err) == (1, True)
