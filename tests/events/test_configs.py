"""Each config on its example, and on the real recordings, through the command line."""

import json
import shlex
import sys

import numpy as np
import pytest

import poletrack
from detecting import ROOT, example, of_kind
from live import Command, Service, of_type
from poletrack import SettingsError
from poletrack.core.settings import load_config
from poletrack_services.cli import main

GW150914 = 1126259462.42


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8", ndmin=1)


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(config, *arguments):
        flags = ["--config", ROOT / "configs" / f"{config}.toml", "--events", "events.csv"]
        assert main(["analyze", *map(str, [*arguments, *flags]), "-o", "rows.csv"]) == 0
        return read("events.csv")

    return run


@pytest.fixture
def make(monkeypatch):
    def run(name, arguments):
        monkeypatch.setattr(sys, "argv", [name, *shlex.split(arguments)])
        example(name).main()
        return sys.argv[1]

    return run


def test_gw150914_offline_and_live_one_detector_after_the_other(recordings, analyze, tmp_path):
    files = sorted((recordings / "ligo").glob("*.hdf5"))
    (event,) = of_kind("coincidence", analyze("gravitational-burst", *files))
    assert event["time"] == pytest.approx(GW150914, abs=0.1)
    assert event["is_upper_limit"]
    rows = read("rows.csv")
    rows = rows[(rows["stream"] == "H1") & (rows["snr_db"] > 15)]
    early, late = (rows[abs(rows["time"] - GW150914 - lag) < 0.015] for lag in (-0.07, 0.01))
    assert np.median(early["frequency"]) < 50
    assert np.median(late["frequency"]) > 100

    config = (ROOT / "configs" / "gravitational-burst.toml").read_text()
    with Service(tmp_path, config, window=None, hop=None) as service:
        for file in files:
            with Command("send", file, "--to", service.ingest) as sender:
                assert sender.finish() == 0
        live = of_type("event", service.replay(None))
        assert service.stop() == 0
    (same,) = (message for message in live if message["kind"] == "coincidence")
    for column in (
        "stream",
        "time",
        "duration",
        "frequency",
        "snr_db",
        "false_alarm_rate",
        "delay",
    ):
        assert same[column] == event[column]


def test_a_simulated_merger(analyze, make):
    (event,) = of_kind("coincidence", analyze("gravitational-burst", make("merger", "strain.csv")))
    assert event["time"] == pytest.approx(example("merger").MERGER_TIME, abs=0.1)


def test_each_call_is_a_burst_and_the_hum_is_none(analyze, make):
    events = analyze("chirp", make("chirps", "calls.wav"))
    assert events["time"] == pytest.approx([0.3, 0.725], abs=0.01)
    assert events["duration"] == pytest.approx([0.2, 0.25], rel=0.1)
    assert events["frequency_low"] == pytest.approx([1500, 2000], rel=0.05)
    assert events["frequency_high"] == pytest.approx([7000, 6000], rel=0.05)


def test_the_growing_oscillation_of_the_real_grid(recordings, analyze):
    file = recordings / "grid" / "isone_case3row.mat"
    (event,) = analyze("grid-oscillation", file, "--rate", 30, "--channel", 14)
    assert (event["kind"], event["change"]) == ("shift", "growth")
    assert 45 < event["time"] < 80
    assert event["frequency"] == pytest.approx(1.13, abs=0.04)


def test_a_simulated_grid_that_turns_unstable(analyze, make):
    (event,) = analyze("grid-oscillation", make("grid", "power.csv"))
    assert event["change"] == "growth"
    assert 120 < event["time"] < 160


def test_a_leak_is_one_shift(analyze, make):
    (event,) = of_kind("shift", analyze("pipe-leak", make("pipe", "head.csv --leak-at 840")))
    assert event["change"] == "damping"
    assert 840 < event["time"] < 840 + 4 * 60
    assert event["damping"] > 1.2 * event["baseline_damping"]


def test_a_sound_pipe_is_quiet(analyze, make):
    assert len(analyze("pipe-leak", make("pipe", "head.csv --pulses 30 --seed 1"))) == 0


@pytest.mark.parametrize("leaks", [False, True])
def test_the_simulated_pipe_rings_as_linear_theory_says(leaks):
    pipe = example("pipe")
    head = pipe.simulate(3, leak_at=0 if leaks else np.inf)
    modes = poletrack.find_modes(head[round(130 * pipe.RATE) :][:400], pipe.RATE)

    place = pipe.LEAK_NODE / pipe.REACHES
    loss = pipe.FRICTION * place * pipe.LENGTH / pipe.DIAMETER * pipe.VELOCITY**2 / 2
    jet = np.sqrt(2 * (pipe.GRAVITY * pipe.RESERVOIR_HEAD - loss))
    friction = pipe.FRICTION * pipe.VELOCITY / (2 * pipe.DIAMETER)
    leak = leaks * pipe.LEAK_AREA * pipe.WAVE_SPEED**2 / jet
    for harmonic in (1, 3, 5):
        frequency = harmonic * pipe.WAVE_SPEED / (4 * pipe.LENGTH)
        mode = modes[abs(modes["frequency"] - frequency).argmin()]
        damping = friction + leak / pipe.LENGTH * np.sin(harmonic * np.pi * place / 2) ** 2
        assert mode["frequency"] == pytest.approx(frequency, rel=0.003)
        assert mode["damping"] == pytest.approx(damping, rel=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[burst]\nsnr = 3", "did you mean 'snr_db'"),
        ("[coincidence]", "'coincidence.delay' is missing"),
        ("[coincidence]\ndelay = '1s'\n[burst]\nenabled = false", "made of bursts"),
        ("[shift]\ndamping = 0.2", "needs a 'baseline'"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, text, message):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        load_config(tmp_path / "config.toml")


def test_each_call_of_the_real_bat_is_one_burst_with_a_track_along_its_sweep(recordings, analyze):
    bursts = of_kind("burst", analyze("chirp", recordings / "bat" / "myotis.wav"))
    rows, followed = read("rows.csv"), 0
    calls = json.loads((recordings / "bat" / "myotis.json").read_text())["annotation"]
    calls = [call for call in calls if call["class"].startswith("Myotis")]
    for call in calls:
        start, stop = call["start_time"], call["end_time"]
        assert ((bursts["time"] > start) & (bursts["time"] < stop + 0.008)).sum() == 1
        own = rows[(rows["time"] > start) & (rows["time"] < stop)]
        span = max(np.ptp(own["frequency"][own["track"] == k]) for k in set(own["track"]))
        followed += span > 0.7 * (call["high_freq"] - call["low_freq"])
    assert len(calls) == 11
    assert followed >= 9


def test_a_cracked_storey_lowers_the_towers_frequencies(analyze, make):
    tower = example("tower")
    (event,) = analyze("structure", make("tower", "floors.csv"))
    assert event["change"] == "frequency"
    assert 0 < event["time"] - tower.CRACKS_AT < 4 * 600
    for loss, column in ((0, "baseline_frequency"), (tower.LOSS, "frequency")):
        assert min(abs(tower.modes(loss)[0] / (2 * np.pi * event[column]) - 1)) < 0.005


def test_a_sound_tower_is_quiet():
    tower, config = example("tower"), ROOT / "configs" / "structure.toml"
    assert len(poletrack.track(tower.simulate(np.inf, 1), tower.RATE, config=config).events) == 0
