import json
import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile

import poletrack
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.core.tables import TRACK_ROW
from poletrack.report import Sketch
from poletrack.stream._framer import Framer


def test_piped_output_is_the_table_of_the_library(cli, hum, tones):
    result = cli("analyze", hum, "--window", "200ms", "--hop", "50")
    expected = poletrack.analyze(sum(tones), 1000, window=200, hop=50)
    assert (result.status, set(result.column("stream"))) == (0, {"hum"})
    assert result.out.partition("\n")[0].split(",") == list(expected.dtype.names)
    for name in expected.dtype.names[1:]:
        np.testing.assert_array_equal(result[name], expected[name])
    assert (abs(result["frequency"] - 50) < 0.05).sum() == (4000 - 200) // 50 + 1


def test_flags_override_the_config(cli, hum, tmp_path):
    (config := tmp_path / "c.toml").write_text("window = 500\nhop = 500\nband = [100, 140]\n")
    result = cli("analyze", hum, "--config", config, "--hop", "250")
    np.testing.assert_allclose(result["frequency"], 120, atol=0.1)
    np.testing.assert_allclose(np.diff(result["time"]), 0.25, atol=0.01)


def test_each_channel_of_each_file_is_a_stream(cli, hum, tones, tmp_path):
    soundfile.write(
        pair := tmp_path / "pair.flac", np.transpose(tones[:2]) + tones[2][:, None], 1000
    )
    result = cli("analyze", pair, hum, hum)
    streams = np.array(result.column("stream"))
    assert list(dict.fromkeys(streams)) == ["pair:0", "pair:1", "hum", "hum#2"]
    assert abs(np.median(result["frequency"][streams == "pair:1"]) - 120) < 0.05


def test_a_terminal_gets_a_line_for_each_track(on_terminal, hum, tmp_path):
    shown = on_terminal("analyze", hum.rename(tmp_path / "[red]hum.wav"))
    assert "analysing" in shown
    assert "[red]hum" in shown
    lines = [line.split() for line in shown.splitlines() if re.match(r" *\d+ +[\d.]+ ", line)]
    assert [(int(line[3]), round(float(line[4]))) for line in lines[:2]] == [(30, 50), (30, 120)]
    assert "stream,track" not in shown


def test_a_few_slow_cycles_are_taken_as_one_window(cli, tmp_path):
    noise = 0.05 * np.random.default_rng(14).standard_normal((2, 900))
    np.save(path := tmp_path / "scope.npy", noise + [[1], [0]] * np.sin(np.arange(900) / 45))
    result = cli("analyze", path, "--rate", 2 * np.pi * 45)
    assert re.search("scope:0 is too slow.*all 900 are taken as one window", result.err)
    slow = np.array(result.column("stream")) == "scope:0"
    assert result["frequency"][slow] == pytest.approx([1], abs=0.01)
    assert "one window" not in cli("analyze", path, "--rate", 1, "--window", 256).err


def test_nothing_found_gives_a_hint_and_an_empty_table(cli, tmp_path):
    np.save(tmp_path / "flat.npy", np.ones(1000))
    result = cli("analyze", tmp_path / "flat.npy", "--rate", 1, "--plot", tmp_path / "flat.png")
    assert (result.status, result.out.count("\n")) == (0, 1)
    assert re.search(r"no modes.*--window.*--band", result.err)
    assert (tmp_path / "flat.png").exists()


def test_a_recording_shorter_than_a_window_says_so(cli, hum, tones, tmp_path):
    soundfile.write(short := tmp_path / "short.wav", tones[0][:100], 1000)
    alone, beside = cli("analyze", short), cli("analyze", short, hum)
    assert (alone.status, alone.out, beside.status) == (2, "", 0)
    for result in (alone, beside):
        assert "short has 100 samples, so it is shorter than a window" in result.err


def test_a_recording_of_few_default_windows_gets_a_hint(cli, hum):
    assert "only 2 of the default windows" in cli("analyze", hum, "--span", 0, 0.4).err
    assert not cli("analyze", hum, "--span", 0, 0.4, "--window", 256).err


def test_gaps_are_reported_and_no_window_spans_one(cli, tones, tmp_path):
    samples = sum(tones)
    samples[2000:2100] = np.nan
    np.save(tmp_path / "holed.npy", samples)
    result = cli("analyze", tmp_path / "holed.npy", "--rate", 1000, "--window", 200)
    assert "lacks 100 of its 4,000 samples" in result.err
    assert result["time"].max() > 3.5
    assert not ((result["time"] > 1.901) & (result["time"] < 2.199)).any()


def test_a_failure_late_in_the_input_leaves_every_output_as_it_was(cli, hum, tmp_path):
    noise = np.random.default_rng(8).uniform(-0.5, 0.5, 70_000)
    soundfile.write(damaged := tmp_path / "damaged.flac", noise, 1000)
    data = damaged.read_bytes()
    damaged.write_bytes(data[:60_000] + bytes(3000) + data[63_000:])
    outputs = [tmp_path / name for name in ("rows.csv", "picture.png")]
    for path in outputs:
        path.write_text("yesterday")
    result = cli("analyze", hum, damaged, "-o", outputs[0], "--plot", outputs[1])
    assert (result.status, "damaged.flac" in result.err) == (2, True)
    assert [path.read_text() for path in outputs] == ["yesterday"] * 2


def test_the_recording_is_never_overwritten(cli, tmp_path):
    (path := tmp_path / "log.csv").write_text("1\n2\n")
    assert cli("analyze", path, "-o", path).status == 2
    assert path.read_text() == "1\n2\n"


def test_the_plot_names_the_stream_and_its_lines(cli, hum, tmp_path):
    named = hum.rename(tmp_path / r"$\bad{$ 音.wav")
    assert cli("analyze", named, "--plot", tmp_path / "hum.svg").status == 0
    labels = re.findall(r"<!-- (.*?) -->", (tmp_path / "hum.svg").read_text())
    assert [round(float(text[:-3])) for text in labels if text.endswith(" Hz")] == [50, 120]
    assert any("bad{" in text for text in labels)


def test_a_burst_in_two_files_is_written_counted_and_marked(cli, tmp_path):
    time = np.arange(20_000) / 1000
    burst = 3 * np.exp(-(((time - 15) / 0.05) ** 2)) * np.cos(2 * np.pi * 200 * time)
    paths = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for seed, path in enumerate(paths):
        np.save(path, burst + 0.3 * np.random.default_rng(seed).standard_normal(len(time)))
    (config := tmp_path / "c.toml").write_text("window = 128\n[coincidence]\ndelay = 0.01\n")
    outputs = ["--events", tmp_path / "e.jsonl", "--plot", tmp_path / "e.svg"]
    result = cli("analyze", *paths, "--rate", 1000, "--config", config, *outputs)
    events = [json.loads(line) for line in (tmp_path / "e.jsonl").read_text().splitlines()]
    assert sorted(event["stream"] for event in events) == ["a", "a+b", "b"]
    assert [event["time"] for event in events] == pytest.approx([15] * 3, abs=0.1)
    assert "events: 2 bursts, 1 coincidence" in result.err
    assert "try a longer --window" not in result.err
    assert (tmp_path / "e.svg").read_text().count("coincidence") == 2


def test_a_long_sketch_keeps_a_tone_at_its_time_and_frequency():
    time = np.arange(40_000) / 100
    samples = np.where(time > 300, np.exp(-2j * np.pi * 20 * time), 1e-3 + 0j)
    plan = Plan(Stream("z", 100.0, 7.0, True), Analysis(window=32, hop=16))
    sketch = Sketch(plan)
    for batch in Framer(plan).push(samples):
        rows = np.zeros(len(batch), TRACK_ROW)
        rows["time"] = [plan.time(batch.first + k) for k in range(len(batch))]
        sketch.spectrogram.add(batch)
        sketch.add(rows, [])
    assert sketch.rows["time"][[0, -1]] == pytest.approx([7, 407], abs=1.5)
    levels, (first, last) = sketch.spectrogram.levels()
    loud = levels.max(axis=0) > levels.max() - 10
    assert levels.shape[1] <= 1024
    assert abs(np.linspace(first, last, len(loud))[loud.argmax()] - 307) < 1.5
    assert (
        abs(np.linspace(*sketch.spectrogram.band, len(levels))[levels[:, -1].argmax()] + 20) < 0.3
    )


def test_an_automatic_window_is_announced_as_flags_that_give_the_same_rows(cli, hum):
    chosen = cli("analyze", hum, "--window", "auto")
    flags = re.search(r"--window \d+ --hop \d+", chosen.err)[0].split()
    assert cli("analyze", hum, *flags).out == chosen.out
    assert set(chosen["frequency"].round()) >= {50, 120}


def test_a_default_window_that_suits_badly_is_pointed_out(cli, hum, tmp_path):
    rng, time = np.random.default_rng(0), np.arange(60_000)
    np.save(tmp_path / "slow.npy", np.cos(2 * np.pi * time / 700) + rng.standard_normal(len(time)))
    assert "--window auto would choose" in cli("analyze", tmp_path / "slow.npy", "--rate", 1).err
    assert "auto" not in cli("analyze", hum).err


def test_a_service_refuses_an_automatic_window(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("POLETRACK_TRACEBACK")
    result = cli("run", "--window", "auto")
    assert result.status != 0
    assert "analyze" in result.err


@pytest.mark.parametrize("command", ["analyze", "modes"])
def test_max_modes_keeps_the_strongest(cli, hum, command):
    np.testing.assert_allclose(cli(command, hum, "--max-modes", 1)["frequency"], 50, atol=0.1)


def test_holes_are_fitted_across_unless_forbidden(cli, tones, tmp_path):
    samples = sum(tones)
    samples[50::100] = np.nan
    np.save(tmp_path / "holed.npy", samples)
    result = cli("analyze", tmp_path / "holed.npy", "--rate", 1000)
    assert "lacks 40 samples" in result.err
    assert (abs(result["frequency"] - 50) < 0.05).sum() == (4000 - 256) // 128 + 1
    strict = cli("analyze", tmp_path / "holed.npy", "--rate", 1000, "--max-missing", 0)
    assert strict.column("frequency") == []


def test_the_rows_and_tracks_are_those_of_track(cli, hum, tones, tmp_path):
    soundfile.write(pair := tmp_path / "pair.flac", np.tile(np.transpose(tones[1:]), (20, 1)), 1000)
    (config := tmp_path / "c.toml").write_text("max-modes = 2\n")
    printed = cli("analyze", pair, hum, "--config", config, "--hop=64", "--tracks", tmp_path / "t")
    saved = replace(printed, out=(tmp_path / "t").read_text())
    result = poletrack.track([pair, hum], config=config, hop=64)
    for written, table in ((printed, result.rows), (saved, result.tracks)):
        assert written.column("stream") == table["stream"].tolist()
        for name in table.dtype.names[1:]:
            np.testing.assert_array_equal(written[name], table[name])


def test_a_narrow_band_gets_a_default_window_that_fits(cli, hum):
    result = cli("analyze", hum, "--band", 48, 52)
    assert "--window 1000" in result.err
    assert result["frequency"] == pytest.approx([50] * 5, abs=0.01)
