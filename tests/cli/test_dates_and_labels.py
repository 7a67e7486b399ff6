"""Dates come back as dates, and tracks as a selection table."""

import json

import numpy as np
import pandas as pd
import pytest
import soundfile

import poletrack
from live import Service
from poletrack_services.cli import main

START = pd.Timestamp("2024-06-21T12:00:01.25Z")
T = np.arange(8000) / 1000
NOISE = 0.01 * np.random.default_rng(0).standard_normal(len(T))
RING = np.where(T > 5, np.exp(-10 * abs(T - 5)) * np.sin(2 * np.pi * 200 * T), 0)
SAMPLES = 0.3 * np.cos(2 * np.pi * 50 * T) + 0.5 * RING + NOISE
FIRST_WINDOW = START + pd.Timedelta("127.5ms")


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"time": START + pd.to_timedelta(T, "s"), "x": SAMPLES}).to_csv(
        "log.csv", index=False
    )
    return "log.csv"


def test_every_table_of_analyze_has_dates(log):
    outputs = "-o r.csv --tracks t.parquet --events e.jsonl"
    assert main(["analyze", log, "--dates", *outputs.split()]) == 0
    rows, tracks, result = pd.read_csv("r.csv"), pd.read_parquet("t.parquet"), poletrack.track(log)
    assert rows["time"][0] == "2024-06-21T12:00:01.377500Z"
    assert tracks["start"][0] == result.to_pandas()["time"][0] == FIRST_WINDOW
    assert (tracks["stop"] == result.to_pandas("tracks")["stop"]).all()
    assert (pd.to_datetime(rows["time"]) == result.to_pandas("rows")["time"]).all()
    with open("e.jsonl") as file:  # noqa: PTH123
        burst = pd.Timestamp(json.load(file)["time"])
    assert burst == result.to_pandas("events")["time"][0]
    assert (burst - START).total_seconds() == pytest.approx(5.05, abs=0.15)


def test_a_clock_without_dates_keeps_its_seconds_or_is_refused(tmp_path, capsys):
    result = poletrack.track(SAMPLES, 1000)
    assert result.to_pandas()["time"][0] == 0.1275
    assert len(result.to_pandas("gaps")) == 0
    with pytest.raises(poletrack.InputError, match="rows, tracks, events"):
        result.to_pandas("notes")
    soundfile.write(path := tmp_path / "a.wav", SAMPLES, 1000)
    assert main(["analyze", str(path), "--dates"]) == 2
    assert "--start 2026-03-01T12:00" in capsys.readouterr().err
    assert main(["analyze", str(path), "--dates", "--start", START.isoformat()]) == 0
    assert ",2024-06-21T12:00:01.377500Z," in capsys.readouterr().out


def test_subscribe_and_export_have_dates(log, tmp_path, capsys):
    with Service(tmp_path) as service:
        assert main(["send", log, "--to", service.ingest]) == 0
        service.send("undated", SAMPLES[:1000])
        live = ["subscribe", "--from", service.publish, "--replay", "--until-end"]
        for command in (live, ["export", "poletrack.sqlite"]):
            assert main([*command, "--dates", "--stream=log", "-o", "r.parquet"]) == 0
            assert pd.read_parquet("r.parquet")["time"][0] == FIRST_WINDOW
            assert main([*command, "--dates", "-o", "r.parquet"]) == 2
            assert "'undated' has the time 0.1275 s, which is no date" in capsys.readouterr().err


def test_labels_box_each_track_and_burst_on_the_clock_of_the_files(log):
    sweep = np.where(abs(T - 3) < 1, 0.3 * np.cos(2 * np.pi * (100 * T + 25 * T**2)), 0)
    soundfile.write("b.wav", np.column_stack([NOISE, sweep + NOISE]), 1000)
    assert (
        main(["analyze", log, "b.wav", "--span", "1", "8", "--labels", "boxes.txt", "-o", "r.csv"])
        == 0
    )
    table = pd.read_csv("boxes.txt", sep="\t")
    needed = "Selection,View,Channel,Begin Time (s),End Time (s),Low Freq (Hz),High Freq (Hz)"
    assert list(table.columns[:7]) == needed.split(",")
    assert table["Selection"].tolist() == list(range(1, len(table) + 1))
    table = table[table["SNR (dB)"] > 30]
    boxes = {
        (row["Begin File"], row["Annotation"]): row.iloc[2:7].tolist()
        for _, row in table.iterrows()
    }
    assert boxes[log, "track 0"] == pytest.approx([1, 1, 7.9, 48, 52], abs=0.5)
    _, begin, end, low, high = boxes[log, "burst"]
    assert begin < 5.05 < end < 5.6 and 180 < low < 200 < high < 220  # noqa: PT018
    second = table[(table["Begin File"] == "b.wav") & (table["Annotation"] != "burst")]
    longest = second.loc[(second["End Time (s)"] - second["Begin Time (s)"]).idxmax()]
    assert longest.iloc[2:5].tolist() == pytest.approx([2, 8 + 2, 8 + 4], abs=0.2)
    assert longest.iloc[5:7].tolist() == pytest.approx([200, 300], abs=12)
    assert longest["File Offset (s)"] == pytest.approx(2, abs=0.2)


def test_a_streams_table_that_is_not_used_gets_a_note(tmp_path):
    tables = "".join(
        f'[[streams]]\nmatch = "{glob}"\nhop = 200\n' for glob in ("Pump", "p*", "pump")
    )
    (tmp_path / "c.toml").write_text(tables)
    notes = poletrack.track(
        poletrack.Signal(SAMPLES, 1000, names="pump"), config=tmp_path / "c.toml"
    ).notes
    assert (
        "the [[streams]] table for 'Pump' matches no stream: their names are like 'pump'" in notes
    )
    assert "the [[streams]] table for 'pump' is not used, as an earlier one matches first" in notes
    assert not any("'p*'" in note for note in notes)
