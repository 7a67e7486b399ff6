"""Samples in, rows out: the service and its Python clients when nothing goes wrong."""

import re
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from live import (
    HOP,
    PATIENCE,
    RATE,
    WINDOW,
    Service,
    assert_same,
    of_type,
    offline,
    rows,
    tone,
    tone_windows,
)
from poletrack import InputError, Sender, SettingsError, Subscriber
from poletrack.core import DEFAULT_INGEST, DEFAULT_PUBLISH
from poletrack_services.runtime.process import allow_many_sockets


@given(
    sizes=st.lists(st.integers(1, 3000), min_size=1, max_size=8),
    holes=st.lists(st.integers(0, 5000), max_size=3),
    is_complex=st.booleans(),
    workers=st.integers(1, 4),
)
def test_rows_equal_those_of_analyze_whatever_the_chunks_and_the_workers(
    service, new_name, sizes, holes, is_complex, workers
):
    name, samples = new_name(), tone(40)
    if is_complex:
        samples = samples + 1j * tone(40, seed=1)
    samples[holes] = np.nan
    edges = np.cumsum(np.resize(sizes, len(samples)))
    expected = offline(name, samples, start=1e9)
    with service.more_solvers(workers - 1), service.sender(name, start=1e9) as sender:
        for chunk in np.split(samples, edges[edges < len(samples)]):
            sender.send(chunk)
    assert_same(rows(service.replay(name)), expected)


@pytest.mark.parametrize("dtype", ["int16", "uint32", "int64", "float32", ">f8", "complex64"])
def test_no_numeric_type_is_narrowed(service, name, dtype):
    offset = 0 if dtype in ("int16", "float32", "complex64") else 3e9
    samples = (offset + 1000 * tone(4)).astype(dtype)
    service.send(name, samples)
    assert_same(rows(service.replay(name)), offline(name, samples))


def test_the_sender_copies_a_buffer_that_its_caller_reuses(service, name):
    samples, buffer = tone(300), np.empty(HOP)
    with service.sender(name, backlog=1000) as sender:
        for chunk in samples.reshape(-1, HOP):
            buffer[:] = chunk
            sender.send(buffer)
    assert_same(rows(service.replay(name)), offline(name, samples))


def test_messages_tell_the_story_of_a_stream(service, name):
    jump = 2**50
    with service.sender(name, start=5.0) as sender:
        sender.send(tone(1))
        sender.send(tone(1), index=jump)
    start, before, gap, after, end = (m for m in service.replay(name) if m["type"] != "event")
    assert start | {"number": 0} == {
        **{"type": "start", "stream": name, "number": 0, "rate": RATE, "start": 5.0},
        **{"complex": False, "window": WINDOW, "hop": HOP},
    }
    assert (gap["start"], gap["stop"], gap["reason"]) == (WINDOW, jump, "missing")
    assert (gap["time"], gap["windows"]) == (5.256, jump // HOP - 1)
    assert before["rows"]["time"][0] == pytest.approx(5.1275)
    assert after["rows"]["time"][0] == pytest.approx(5.1275 + jump / RATE, abs=1e-3)
    assert (end["type"], end["complete"]) == ("end", True)


def test_the_largest_and_smallest_numbers_do_not_stop_a_stream(service, name):
    samples = tone(60)
    samples[1000:2000] *= 1e308
    samples[3000:4000] *= 1e-320
    service.send(name, samples)
    assert set(range(6)) | set(range(50, 60)) <= set(tone_windows(service.replay(name)))
    assert "restarting" not in service.log


def test_an_empty_stream_begins_and_ends(tmp_path, name):
    with Service(tmp_path) as service:  # The shared one may be leaving out repeated warnings.
        service.send(name, [])
        assert [message["type"] for message in service.replay(name)] == ["start", "end"]
        assert f"takes {WINDOW} samples" in service.wait_for(f"{name!r} gave no window")


def test_a_live_subscriber_gets_what_follows_its_creation_and_only_its_stream(service, name):
    """It takes that moment to be one message's delay earlier, so many messages pass before it."""
    service.send(f"{name}-earlier", tone(200))
    for _ in range(3):
        service.replay(f"{name}-earlier")
    with (
        Subscriber(service.publish) as everything,
        Subscriber(service.publish, name, until_end=True) as one,
    ):
        service.send(f"{name}0", tone(2))
        service.send(name, tone(3))
        assert_same(rows(list(one)), offline(name, tone(3)))
        assert next(m for m in everything if m["type"] == "start")["stream"] == f"{name}0"
    with Subscriber(service.publish, name, until_end=True) as too_late:
        assert list(too_late) == []


def test_a_name_in_use_is_refused_and_its_stream_goes_on(service, name):
    samples = tone(10)
    with service.sender(name) as first:
        first.send(samples[:700])
        with pytest.raises(InputError, match="another sender is feeding"):
            service.send(name, samples, append=True)
        first.send(samples[700:])
    with pytest.raises(InputError, match="already holds a stream"):
        service.send(name, samples)
    assert_same(rows(service.replay(name)), offline(name, samples))


@pytest.mark.parametrize("how", [{"start": 60.0}, {"append": True}])
def test_a_name_is_reused_only_with_a_later_clock_and_new_tracks(service, name, how):
    service.send(name, tone(3))
    service.send(name, tone(3), **how)
    messages = service.replay(name)
    second = messages.index(of_type("start", messages)[1])
    old, new = rows(messages[:second]), rows(messages[second:])
    assert new["time"].min() > old["time"].max() + WINDOW / RATE
    assert new["track"].min() > old["track"].max()


def test_a_sender_that_fails_leaves_an_incomplete_stream(service, name):
    with pytest.raises(ZeroDivisionError), service.sender(name) as sender:  # noqa: PT012
        sender.send(tone(3))
        raise ZeroDivisionError
    messages = service.replay(name)
    assert tone_windows(messages) == [0, 1, 2]
    assert messages[-1]["complete"] is False


def test_ctrl_c_between_two_frames_spoils_no_sample(service, name, monkeypatch):
    def interrupted(socket, frames):
        socket.send(frames[0], zmq.SNDMORE)
        monkeypatch.undo()
        raise KeyboardInterrupt

    samples = tone(10)
    with service.sender(name) as sender:
        sender.send(samples[:500])
        monkeypatch.setattr("poletrack.client.protocol._connection.send_frames", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sender.send(samples[500:])
    assert_same(rows(service.replay(name)), offline(name, samples))


def test_a_stalled_subscriber_gets_every_message_once_and_holds_up_nobody(tmp_path, name):
    samples = tone(300)
    samples[: 2 * 10_500 : 2] = np.nan
    with (
        Service(tmp_path, "max_missing = 0") as service,
        Subscriber(service.publish, name, until_end=True) as stalled,
    ):
        with service.sender(name) as sender:
            sender.send(samples[:10])
            messages = [stalled.receive()]
            sender.send(samples[10:])
        prompt = service.replay(name)
        messages += stalled
    numbers = [message["number"] for message in messages]
    assert len(numbers) > 10_500
    assert numbers == sorted(set(numbers)) == [message["number"] for message in prompt]
    assert_same(rows(messages), offline(name, samples, max_missing=0))


def test_short_holes_are_fitted_across_and_reported_together(service, name):
    samples = tone(100)
    lost = 1 + np.flatnonzero(np.random.default_rng(0).random(len(samples) - 2) < 0.03)
    samples[lost] = np.nan
    service.send(name, samples)
    messages = service.replay(name)
    gaps = of_type("gap", messages)
    assert len(gaps) <= 3
    assert sum(gap["filled"] for gap in gaps) == len(lost)
    assert (gaps[0]["start"], gaps[-1]["stop"]) == (lost[0], lost[-1] + 1)
    assert tone_windows(messages) == list(range(100))
    assert_same(rows(messages), offline(name, samples))


def test_a_busy_stream_does_not_starve_a_quiet_one(service, name):
    is_flooding, may_stop, noise = threading.Event(), threading.Event(), tone(500)

    def flood():
        with service.sender(f"{name}-busy") as sender:
            while not may_stop.is_set():
                sender.send(noise)
                is_flooding.set()

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        assert is_flooding.wait(PATIENCE)
        service.send(name, tone(5))
    finally:
        may_stop.set()
        thread.join()
    assert tone_windows(service.replay(name)) == list(range(5))


def test_a_source_that_cannot_wait_loses_windows_only_to_counted_gaps(service, name):
    count = 3000
    with service.sender(name, backlog=1) as sender:
        for chunk in np.array_split(tone(count), 100):
            sender.send(chunk)
    messages = service.replay(name)
    gaps, delivered = of_type("gap", messages), tone_windows(messages)
    assert {gap["reason"] for gap in gaps} == {"overload"}
    assert len(set(delivered)) == len(delivered) == count - sum(gap["windows"] for gap in gaps)
    assert delivered[-1] == count - 1


def test_hundreds_of_streams_at_once(service, name):
    allow_many_sockets()
    names = [f"{name}-{k}" for k in range(300)]
    with ExitStack() as stack:
        for each in names:
            stack.enter_context(service.sender(each)).send(tone(1))
        service.wait_for_metric("poletrack_streams", lambda count: count >= 300)
    for each in names[::60]:
        assert_same(rows(service.replay(each)), offline(each, tone(1)))


@pytest.fixture
def fresh(tmp_path):
    """A new service, since huge gaps in other tests leave counters too large to rise by 2."""
    with Service(tmp_path) as running:
        yield running


def test_metrics_count_what_was_sent(fresh, name):
    service = fresh
    samples = tone(20)
    samples[940:1000] = np.inf
    before = service.metrics()
    service.send(name, samples)
    rise = {key: value - before[key] for key, value in service.metrics().items()}
    assert rise["poletrack_samples_total"] == len(samples)
    assert rise["poletrack_windows_total"] == rise["poletrack_latency_seconds_count"] == 18
    assert rise["poletrack_lost_windows_total"] == 2
    assert rise["poletrack_gaps_total missing"] == 1
    assert rise["poletrack_rows_total"] == len(offline(name, samples))
    assert rise["poletrack_poles_total noise"] > rise["poletrack_poles_total signal"] >= 2 * 18
    for stage in ("ingest", "solve", "publish"):
        assert rise[f"poletrack_stage_seconds_total {stage}"] > 0
    assert service.get("/health") == "ok\n"


def test_the_wrong_one_of_the_two_addresses_is_named(service, name):
    with pytest.raises(SettingsError, match="give its ingest address"):
        Sender(service.publish, name, RATE).__enter__().close()
    with Subscriber(service.ingest) as lost, pytest.raises(SettingsError, match="its publish"):
        lost.receive()


def test_the_clients_in_the_specification_work(service, name):
    page = (Path(__file__).parents[2] / "docs/reference/wire.md").read_text()
    page = page.replace(DEFAULT_INGEST, service.ingest).replace(DEFAULT_PUBLISH, service.publish)
    page = re.sub(r'(?<="stream": )"(pump|mains)"', repr(name), page)
    subscriber, sender = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert "poletrack" not in subscriber + sender
    assert len(subscriber.strip().splitlines()) <= 24

    def run(program):
        command = [sys.executable, "-c", program]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    run(sender)
    printed = [line.split() for line in run(subscriber).splitlines()]
    table = rows(service.replay(name))
    assert np.median(table["frequency"]) == pytest.approx(50, abs=0.01)
    expected = table[["track", "time", "frequency", "damping"]].tolist()
    assert [tuple(map(float, line)) for line in printed] == expected
