"""`send` and `subscribe` against a running service, as a shell would use them."""

import csv
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from live import HOP, PATIENCE, POLETRACK, RATE, WINDOW, Command, assert_same, offline, rows, tone
from poletrack import Subscriber


def poletrack(*arguments, **options):
    command = [*POLETRACK, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True, **options).stdout


def test_the_mains_recording_gives_one_track_and_the_table_of_analyze(service, recordings):
    path = recordings / "grid" / "enf_whu_001_ref.wav"
    flags = ["--stream", path.stem, "--replay", "--until-end"]
    with ThreadPoolExecutor(1) as thread:
        analyzed = thread.submit(poletrack, "analyze", path, "--window", WINDOW, "--hop", HOP)
        poletrack("send", path, "--to", service.ingest)
        table = poletrack("subscribe", "--from", service.publish, *flags)
    assert table == analyzed.result()
    found = list(csv.DictReader(table.decode().splitlines()))
    strongest = max(found[:3], key=lambda row: float(row["amplitude"]))
    line = [row for row in found if row["track"] == strongest["track"]]
    assert len(line) == (192_801 - WINDOW) // HOP + 1
    assert all(49.95 < float(row["frequency"]) < 50.05 for row in line)


def test_raw_samples_can_be_piped_in(service, name):
    samples = tone(10)
    flags = ["--dtype", "float64", "--rate", RATE, "--stream", name, "--to", service.ingest]
    poletrack("send", "-", *flags, input=samples.tobytes())
    assert_same(rows(service.replay(name)), offline(name, samples))


def test_ctrl_c_ends_a_pipe_as_a_complete_stream(service, name):
    flags = ["--dtype", "float64", "--rate", RATE, "--stream", name, "--to", service.ingest]
    with Command("send", "-", *flags, stdin=subprocess.PIPE) as send, send.process.stdin as pipe:
        pipe.buffer.write(tone(3).tobytes())
        pipe.flush()
        with Subscriber(service.publish, name, replay=True) as reader:
            assert reader.receive(PATIENCE)["type"] == "start"
        send.process.send_signal(signal.SIGINT)
        assert send.finish() == 0
    messages = service.replay(name)
    assert messages[-1]["complete"]
    assert_same(rows(messages), offline(name, tone(3)))


def test_each_channel_is_a_stream_also_in_real_time(service, name, tmp_path):
    np.save(tmp_path / "two.npy", np.column_stack([tone(2), tone(2, seed=1)]))
    flags = ["--rate", RATE, "--stream", name, "--to", service.ingest, "--realtime"]
    poletrack("send", tmp_path / "two.npy", *flags)
    assert_same(rows(service.replay(f"{name}:1")), offline(f"{name}:1", tone(2, seed=1)))


def test_an_interrupted_subscriber_keeps_its_file(service, name, tmp_path):
    samples, path = np.r_[tone(3), [np.nan] * 100, 0.0], tmp_path / "rows.csv"
    flags = ["--from", service.publish, "--stream", name, "--replay", "-o", path]
    with Command("subscribe", *flags) as subscriber, service.sender(name) as sender:
        sender.send(samples)
        subscriber.wait_for("has a gap of 0.1 s at 0.512000 s")
        assert subscriber.stop() == 0
    assert len(path.read_text().splitlines()) == 1 + len(offline(name, samples))


def test_the_demo_finds_its_true_values_and_leaves_only_a_plot(tmp_path):
    with Command("demo", cwd=tmp_path, stdout=subprocess.PIPE) as demo, demo.process.stdout as out:
        shown = out.read()
        assert demo.finish() == 0
    found = np.array(re.findall(r"([\d.]+) +([\d.]+) ± \S+ +\d+\.\d{3} ", shown), float)
    times, frequencies = found.T
    assert frequencies == pytest.approx([*(200 + 150 * times[:4]), *[880] * 4], abs=1)
    assert "true" in shown
    assert "median" in shown
    assert [path.name for path in tmp_path.iterdir()] == ["poletrack-demo.png"]
