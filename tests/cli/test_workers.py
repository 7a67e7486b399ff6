"""The rows are the same wherever the windows are solved."""

import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest

from live import Command
from poletrack import ServiceError
from poletrack.core.settings import Analysis, Plan
from poletrack.files._recording import open_recording
from poletrack.offline import _pools, _shares, _steps, open_pool, run
from poletrack.offline._pools import Pool
from poletrack.report import Spectrogram
from poletrack.stream import Found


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


def cut(recording):
    return _steps.cut(recording, planned(recording)[recording])


@pytest.fixture
def files(long):
    """That file and two others, with a burst that is common to both."""
    time = np.arange(9000)
    burst = 3 * np.cos(time) * np.exp(-(((time - 5000) / 60) ** 2))
    for k in (1, 2):
        noise = np.random.default_rng(k).normal(0, 0.1, len(time))
        np.save(long.with_name(f"{k}.npy"), np.cos(0.4 * k * time) + burst + noise)
    return [long, long.with_name("1.npy"), long.with_name("2.npy")]


def test_threads_share_the_windows_of_one_stream(cli, long):
    alone = cli("analyze", long, "--rate", 1, "--channel", 1)
    assert len(alone["time"]) > 80
    assert cli("analyze", long, "--rate", 1, "--channel", 1, "--workers", 2).out == alone.out


@pytest.mark.parametrize("kinds", [(), ("burst",), ("burst", "coincidence")])
def test_processes_take_whole_streams_and_write_the_same(cli, files, tmp_path, monkeypatch, kinds):
    (config := tmp_path / "c.toml").write_text(
        "coincidence.delay = 100\n" * ("coincidence" in kinds)
    )
    options = ["--rate", 1, "--config", config, *["--events", tmp_path / "e.csv"] * bool(kinds)]

    def outputs(*more):
        out = cli("analyze", *files, *options, *more).out
        return out, (tmp_path / "e.csv").read_text() if kinds else ""

    alone = outputs()
    assert alone[0].count("\n") > 300
    assert all(kind in alone[1] for kind in kinds)
    monkeypatch.setattr("poletrack.offline._driver.cut", None)  # The command cuts nothing itself.
    assert outputs("--workers", 2) == alone


@pytest.mark.parametrize("change", [None, "replaced", "unseen at first"])
def test_a_worker_that_does_not_see_the_file_changes_nothing(long, monkeypatch, change):
    def everything(pool):
        steps = []
        with open_recording(long, rate=1) as recording:
            other = replace(recording.recipe, fingerprint=(1,))
            recording.recipe = other if change and pool.has_processes else recording.recipe
            run(planned(recording), pool, [steps.append], events=True, spectrograms=True)
        rows = [(p.stream.name, x.rows.tobytes()) for p, x in steps if isinstance(x, Found)]
        return rows, [x.levels()[0].tobytes() for _, x in steps if isinstance(x, Spectrogram)]

    alone, opened = everything(_pools.HERE), []
    monkeypatch.setattr(
        _shares, "open_recording", lambda *a, **k: opened.append(a) or open_recording(*a, **k)
    )
    if change == "replaced":
        monkeypatch.setattr("poletrack.offline._driver.are_at_hand", lambda recipes: True)
    with ThreadPoolExecutor(2) as executor:
        assert everything(Pool(executor, lambda: 2, has_processes=True)) == alone
    assert (len(alone[1]), len(opened)) == (2, 0 if change else 2)


def test_another_file_of_the_same_name_and_size_is_not_taken_for_it(long):
    with open_recording(long, rate=1) as recording:
        assert recording.recipe.is_at_hand()
        status = long.stat()
        np.save(long, -np.load(long))
        os.utime(long, ns=(status.st_atime_ns, status.st_mtime_ns))
        assert not recording.recipe.is_at_hand()


def test_work_in_flight_is_bounded(long):
    submitted = []

    class Counting(_pools._Here):
        def submit(self, *arguments):
            submitted.append(arguments)
            return super().submit(*arguments)

    with open_recording(long, rate=1) as recording:
        steps = _steps.steps(cut(recording), Pool(Counting(), lambda: 1))
        next(steps)
        assert len(submitted) == 4
        list(steps)
    assert len(submitted) > 6


def test_dask_also_after_a_worker_is_killed(cli, long):
    distributed = pytest.importorskip("distributed")

    def rows(pool, after_first_step=lambda: None):
        found = []
        with open_recording(long, rate=1) as recording:
            for plan, item in _steps.steps(cut(recording), pool):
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


def test_a_scheduler_without_poletrack_is_named():
    distributed = pytest.importorskip("distributed")
    hide = "import sys; sys.modules['poletrack'] = None"
    start = "from distributed.cli.dask_scheduler import main; main()"
    flags = [
        "--host",
        "127.0.0.1",
        "--port",
        0,
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    with Command("-c", f"{hide}; {start}", *flags, program=[sys.executable]) as scheduler:
        address = scheduler.wait_for("Scheduler at:").split()[-1]
        refusal = pytest.raises(ServiceError, match="has no poletrack, and this is")
        with distributed.Client(address) as client, refusal:
            _pools._check_releases(client, address)


def test_an_absent_scheduler_is_status_1(cli, hum, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_pools, "_PATIENCE", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        result = cli("analyze", hum, "--scheduler", f"127.0.0.1:{unanswered.getsockname()[1]}")
    assert (result.status, "no Dask scheduler answers" in result.err) == (1, True)
