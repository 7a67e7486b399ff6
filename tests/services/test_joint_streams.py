"""Senders of several channels, and the shapes and alarms that subscribers get."""

import csv
import subprocess

import numpy as np
import pytest
from benchmarks._structures import swinging_grid

import poletrack
from detecting import ROOT
from live import PATIENCE, POLETRACK, RATE, Service, assert_same, of_type, rows, tone
from poletrack import SettingsError


def shapes(messages):
    return np.concatenate([message["shapes"] for message in of_type("tracks", messages)])


def test_an_ambient_grid_gives_the_offline_rows_shapes_and_alarm_though_publish_dies(tmp_path):
    ratios = np.interp(np.arange(30_000), [6000, 18_000], [0.1, 0.02])
    samples = swinging_grid(np.random.default_rng(0), ratios, 10)
    config = ROOT / "configs" / "grid-damping.toml"
    expected = poletrack.track(samples, 10, config=config)
    with Service(tmp_path, config.read_text(), window=None, hop=None) as service:
        with poletrack.Sender(service.ingest, "samples", 10, timeout=PATIENCE) as sender:
            for chunk in np.array_split(samples[:27_000], 17):
                sender.send(chunk)
            service.wait_for_metric("poletrack_windows_total", lambda count: count >= 36)
            service.stages("publish")[0].kill()
            sender.send(samples[27_000:])
        messages = service.replay("samples")
    assert_same(rows(messages), expected.rows)
    assert_same(shapes(messages), expected.shapes)
    assert of_type("tracks", messages)[0]["channels"] == [f"samples:{k}" for k in range(4)]
    (alarm,) = of_type("event", messages)
    assert [(alarm["change"], alarm["time"])] == expected.events[["change", "time"]].tolist()


def test_send_and_subscribe_write_the_shapes_of_analyze(tmp_path):
    samples = np.column_stack([tone(30, seed) * gain for seed, gain in enumerate([1, -2, 3])])
    samples[1000:2000, 1] = np.nan
    np.savetxt(tmp_path / "mast.csv", samples, delimiter=",", header="a,b,c", comments="")

    def run(*arguments):
        command = [*POLETRACK, *map(str, arguments)]
        return subprocess.run(command, check=True, cwd=tmp_path, capture_output=True, text=True)

    flags = ["mast.csv", "--rate", RATE]
    offline = run("analyze", *flags, "--joint", "--window", 256, "--shapes", "offline.csv")
    with Service(tmp_path, "joint = true") as service:
        run("send", *flags, "--to", service.ingest)
        flags = ["--replay", "--until-end", "--shapes", "live.csv"]
        live = run("subscribe", "--from", service.publish, *flags)
        service.send("alone", tone(3))
        assert shapes(service.replay("alone")).shape == (3, 1)
    assert live.stdout == offline.stdout
    assert "mast:b has a gap of 1 s" in live.stderr
    text = (tmp_path / "live.csv").read_text()
    assert text == (tmp_path / "offline.csv").read_text()
    first = list(csv.DictReader(text.splitlines()))[:3]
    assert [line["channel"] for line in first] == ["mast:a", "mast:b", "mast:c"]
    assert [float(line["amplitude"]) for line in first] == pytest.approx([1, 2, 3], rel=0.02)


def test_a_service_that_is_not_joint_says_so(service, name):
    with pytest.raises(SettingsError, match="set `joint` in its config"):
        service.send(name, np.ones((300, 2)))
