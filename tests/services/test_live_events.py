"""Events are published, archived and counted like rows."""

import csv
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from benchmarks._water_hammer import MAIN, ruptured

import poletrack
from detecting import example, noise, of_kind, strike
from live import PATIENCE, POLETRACK, RATE, Service, of_type

CONFIGS = Path(__file__).parents[2] / "configs"


def ring_downs(count, damping, seed):
    """One blow every four seconds, ringing at three harmonics."""
    t = np.arange(4 * RATE) / RATE
    blow = np.exp(-damping * t) * sum(np.sin(2 * np.pi * f * t) for f in (60, 180, 300))
    return np.tile(blow, count) + 0.01 * np.random.default_rng(seed).standard_normal(count * len(t))


def test_a_baseline_survives_the_death_of_publish_and_a_new_sender(tmp_path):
    with Service(tmp_path, baseline="32s") as service:
        with service.sender("pipe") as sender:
            sender.send(ring_downs(10, damping=2.0, seed=0))
            service.wait_for_metric("poletrack_windows_total", lambda count: count >= 311)
            service.stages("publish")[0].kill()
        assert not [e for e in of_type("event", service.replay("pipe")) if e["kind"] == "shift"]
        service.send("pipe", ring_downs(5, damping=3.0, seed=1), append=True)
        shifts = [e for e in of_type("event", service.replay("pipe")) if e["kind"] == "shift"]
        assert service.metrics()["poletrack_events_total shift"] == len(shifts) == 1
    assert shifts[0]["baseline_damping"] == pytest.approx(2.0, rel=0.1)
    assert shifts[0]["damping"] == pytest.approx(3.0, rel=0.1)


def test_the_gravitational_wave_is_one_coincidence(tmp_path, recordings):
    config = (CONFIGS / "gravitational-burst.toml").read_text()
    with Service(tmp_path, config, window=None, hop=None, workers=2) as service:
        files = sorted((recordings / "ligo").glob("*.hdf5"))
        subprocess.run([*POLETRACK, "send", *files, "--to", service.ingest], check=True)
        flags = ["--replay", "--until-end", "--stream=H1", "-o", "rows.csv", "--events", "e.csv"]
        command = [*POLETRACK, "subscribe", "--from", service.publish, *flags]
        subprocess.run(command, check=True, cwd=tmp_path)
    events = list(csv.DictReader((tmp_path / "e.csv").read_text().splitlines()))
    (coincidence,) = (event for event in events if event["kind"] == "coincidence")
    assert float(coincidence["time"]) == pytest.approx(1126259462.42, abs=0.1)
    assert {event["stream"] for event in events} == {"H1", "H1+L1"}


def test_a_front_waits_for_its_partner_across_a_restart_and_the_rupture_is_that_of_track(tmp_path):
    heads, config = ruptured(np.random.default_rng(0), 900, 0.05), CONFIGS / "pipe-rupture.toml"
    for k, head in enumerate(heads.T):
        with Service(tmp_path, config.read_text()) as service:
            with poletrack.Sender(service.ingest, f"samples:{k}", MAIN.rate, start=0) as sender:
                for chunk in np.array_split(head, 37):
                    sender.send(chunk)
            live = of_type("event", service.replay(f"samples:{k}"))
            assert service.stop() == 0
    (event,), (offline,) = live, poletrack.track(heads, MAIN.rate, config=config).events
    assert event["streams"] == ["samples:0", "samples:1"]
    for column in ("stream", "change", "time", "delay", "position", "position_std"):
        assert event[column] == offline[column]
    _, exported = poletrack.export(tmp_path / "poletrack.sqlite", stream="samples:0")
    assert exported["position"].tolist() == [offline["position"]]


@pytest.mark.parametrize("whiten", [False, True], ids=["rows", "samples"])
def test_a_burst_and_its_background_wait_for_a_partner_across_a_restart(tmp_path, whiten):
    config = f"whiten = {str(whiten).lower()}\n[coincidence]\ndelay = '10ms'\n"
    streams = {
        name: strike(strike(noise(30, seed), at, 90, 30), 20, 200, 30)
        for seed, (name, at) in enumerate([("a", 8), ("b", 12)])
    }
    for name, samples in streams.items():
        with Service(tmp_path, config, window=64, hop=32) as service:
            service.send(name, samples)
            messages = service.replay(None)
            assert service.stop() == 0
    (live,) = (event for event in of_type("event", messages) if event["kind"] == "coincidence")
    events = poletrack.track(streams, RATE, config=tmp_path / "service.toml", window=64).events
    (expected,) = of_kind("coincidence", events)
    for column in ("time", "snr_db", "false_alarm_rate", "delay"):
        assert live[column] == expected[column]


def test_a_coincidence_needs_less_than_two_seconds_more_of_the_streams(tmp_path):
    merger = example("merger")
    t, random = np.arange(22 * merger.RATE) / merger.RATE, np.random.default_rng(0)
    config = (CONFIGS / "gravitational-burst.toml").read_text()
    with Service(tmp_path, config, window=None, hop=None) as service, ExitStack() as stack:
        for name in ("H1", "L1"):
            strain = merger.noise(t, random) + merger.PEAK * merger.merger(t - 20).real
            sender = poletrack.Sender(service.ingest, name, merger.RATE, timeout=PATIENCE)
            stack.enter_context(sender).send(strain)
        service.wait_for_metric("poletrack_events_total coincidence", lambda count: count == 1)
