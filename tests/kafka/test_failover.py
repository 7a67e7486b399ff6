"""Members and brokers fail, and nothing is lost or repeated."""

import json
import queue
import signal
import threading
import time
import urllib.error
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import msgpack
import numpy as np
import pytest
from confluent_kafka import Producer

import poletrack
from live import PATIENCE, RATE, assert_same, of_type, offline, rows, tone, tone_windows
from members import QUICK, Group, read_to
from poletrack.client.kafka import Cluster
from poletrack.core.tables import EVENT, TRACK_ROW, as_event

COLUMNS = list(TRACK_ROW.names)
WINDOWS = "window = 256\nhop = 128\n"


def bell(seconds, change_at, seed):
    """Return a bell at 50 Hz that is struck every 2 s. Its damping goes from 3/s to 5/s."""
    t = np.arange(round(seconds * RATE)) / RATE
    noise = 0.01 * np.random.default_rng(seed).standard_normal(len(t))
    return np.exp(-np.where(t < change_at, 3, 5) * (t % 2)) * np.sin(100 * np.pi * (t % 2)) + noise


def assert_as_tracked(messages, name, samples):
    own = [message for message in messages if message["stream"] == name]
    result = poletrack.track(samples, RATE, window=256, hop=128, baseline="20s")
    result.events["stream"] = name
    assert [rows(own)[k].tobytes() for k in COLUMNS] == [result.rows[k].tobytes() for k in COLUMNS]
    events = np.array([as_event(message) for message in of_type("event", own)], EVENT)
    assert "shift" in events["kind"]
    assert sorted(map(repr, events.tolist())) == sorted(map(repr, result.events.tolist()))
    assert [x["type"] for x in own if x["type"] not in ("tracks", "event")] == ["start", "end"]


@contextmanager
def webhook():
    """Yield its address, a queue of what it has taken, and an event without which it fails."""
    taken, is_up = queue.Queue(), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if is_taken := is_up.is_set():
                taken.put(body)
            self.send_response(200 if is_taken else 503)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", taken, is_up
        server.shutdown()


def test_the_next_member_has_the_baseline_the_alarms_and_what_a_webhook_is_owed(tmp_path):
    early, late = bell(44, 24, seed=1), bell(44, 34, seed=2)
    big = np.random.default_rng(3).standard_normal(16_384 * 12)  # Its state takes several records.
    with webhook() as (url, taken, is_up), ExitStack() as stack:
        config = f'{WINDOWS}baseline = "20s"\n[[notify]]\nurl = "{url}"\nkinds = ["shift"]\n'
        config += '[[streams]]\nmatch = "big"\nwindow = 8192\nhop = 8192\n'
        group = stack.enter_context(Group(tmp_path, config, "partitions = 2"))
        first = group.add().wait_until_ready()
        group.send("early", early)
        with group.sender("late") as sender, group.sender("big") as other:
            other.send(big[:-20_000])
            sender.send(late[:30_000])
            with group.subscriber("late") as reader:
                read_to(reader, lambda x: x["type"] == "tracks" and x["rows"]["time"][-1] > 29)
            first.wait_for("cannot notify")
            first.wait_for_metric("poletrack_samples_total", lambda n: n == 54_000 + len(big))
            assert first.stop() == 0
            assert "shift in 'late'" not in first.log
            is_up.set()
            second = group.add()
            sender.send(late[30_000:])
            other.send(big[-20_000:])
        messages = group.replay()
        assert_as_tracked(messages, "early", early)
        assert_as_tracked(messages, "late", late)
        assert not of_type("gap", messages)
        second.wait_until_ready().wait_for("shift in 'late'")
        assert second.metrics()["poletrack_windows_total"] == 109 + 3
        assert second.metrics()["poletrack_alarm damping shift early"] == 1
        assert {taken.get(timeout=PATIENCE)["stream"] for _ in range(2)} == {"early", "late"}
        assert max_state_parts(group) > 1


def max_state_parts(group):
    records = Cluster(group.address).read("plant.state", {0: 0, 1: 0})
    return max(msgpack.unpackb(record.key())[3] for record in records)


def test_a_member_with_other_settings_announces_them(tmp_path):
    samples = tone(40)
    with Group(tmp_path, WINDOWS, "partitions = 1") as group, ExitStack() as stack:
        first = group.add().wait_until_ready()
        senders = [stack.enter_context(group.sender(name)) for name in ("recut", "kept")]
        for sender in senders:
            sender.send(samples[:2560])
        first.wait_for_metric("poletrack_windows_total", lambda n: n == 38)
        first.stop()
        group.config = f'{WINDOWS}baseline = "9s"\n[[streams]]\nmatch = "recut"\nwindow = 512'
        group.add().wait_for("has changed its", count=2)
        for sender in senders:
            sender.send(samples[2560:])
        stack.close()
        kept, recut = group.replay("kept"), group.replay("recut")
    assert of_type("start", kept)[1]["changed"] == ["baseline"]
    assert_same(rows(kept), offline("kept", samples))
    assert of_type("start", recut)[1]["changed"] == ["baseline", "window"]
    (gap,) = of_type("gap", recut)
    assert (gap["reason"], gap["start"], gap["stop"]) == ("restart", 19 * 128, 2560)
    assert rows(recut)["time"][-1] == pytest.approx((len(samples) - 256.5) / RATE)


def test_samples_that_retention_has_removed_are_a_gap(tmp_path):
    """librdkafka's own brokers keep 5 MB of a partition. They also rebalance cooperatively."""
    brokers = Producer({"test.mock.num.brokers": 3, "enable.metrics.push": False, "log_level": 0})
    for role in ("samples", "results", "state", "alarms", "answers"):
        found = brokers.list_topics(f"plant.{role}", PATIENCE).brokers  # That makes the topic.
    server = ",".join(f"{one.host}:{one.port}" for one in found.values())
    options = f'{QUICK}, "partition.assignment.strategy" = "cooperative-sticky"'
    devices = '[[kafka.devices]]\nmatch = "meter"\nrate = 1000'
    samples, plain = tone(40), json.dumps(tone(3).tolist()).encode()
    with Group(tmp_path, WINDOWS, devices, server, options) as group:
        first = group.add()
        with group.sender("pump") as sender:
            sender.send(samples[:1280])
            group.write(b"meter", plain)
            first.wait_until_ready().wait_for_metric("poletrack_windows_total", lambda n: n == 12)
            first.stop()
            sender.send(samples[1280:2560])
            group.write(b"meter", plain)
            for key in (b"pump", b"meter"):
                group.write(key, *[b"\x91" * 600_000] * 10)
            sender.send(samples[2560:])
            group.write(b"meter", plain)
        second = group.add()
        pump = group.replay("pump")
        with group.subscriber("meter") as reader:
            meter = read_to(reader, lambda message: message["type"] == "gap")
        assert "retention has removed" in second.log
    assert [(gap["start"], gap["stop"]) for gap in of_type("gap", pump)] == [(1280, 2560)]
    assert tone_windows(pump) == [*range(9), *range(20, 40)]
    assert meter[-1]["start"] == 512


@pytest.mark.long
def test_fifty_streams_are_tracked_exactly_while_members_are_killed_stopped_and_added(tmp_path):
    streams = {f"bell-{k}": bell(48, 36, seed=k) for k in range(50)}
    config = f'{WINDOWS}baseline = "20s"\nabandon_after = "10min"'
    with (
        Group(tmp_path, config, 'partitions = 6\nsave_every = "1s"') as group,
        ExitStack() as stack,
    ):
        first, second = group.add(), group.add()
        for member in (first, second):
            member.wait_until_ready().wait_for_metric("poletrack_partitions", lambda n: n == 3)
        senders = {name: stack.enter_context(group.sender(name)) for name in streams}

        def send(start, stop):
            for k in range(start * 1000, stop * 1000, 500):
                for name, sender in senders.items():
                    sender.send(streams[name][k : k + 500])

        send(0, 14)
        first.wait_for_metric("poletrack_windows_total", lambda count: count > 500)
        first.kill()  # It is in the midst of its work.
        third = group.add().wait_until_ready()
        send(14, 26)
        third.wait_for_metric("poletrack_windows_total", lambda count: count > 200)
        second.process.suspend()
        send(26, 30)
        third.wait_for_metric("poletrack_partitions", lambda count: count == 6)
        second.process.resume()  # It wakes up, and works on what is no longer its own.
        second.wait_for("lost touch")
        send(30, 34)
        # Tansu's group never recovers if its leader leaves in a rebalance, so they go one by one.
        third.wait_for_metric("poletrack_partitions", lambda count: count == 3)
        second.wait_for_metric("poletrack_partitions", lambda count: count == 3)
        assert second.stop() == 0
        third.wait_for_metric("poletrack_partitions", lambda count: count == 6)
        assert third.stop() == 0
        fourth = group.add()
        send(34, 48)
        stack.close()
        messages = group.replay()
        # It has seen none of the first 20 s, in which the baselines were learnt.
        assert fourth.log.count("shift in") >= 50
    for name, samples in streams.items():
        assert_as_tracked(messages, name, samples)


@pytest.mark.long
def test_a_broker_that_is_stopped_for_half_a_minute_costs_no_row(tmp_path):
    samples = tone(200)
    with Group(tmp_path, f"{WINDOWS}abandon_after = 20", "partitions = 2") as group:
        member = group.add().wait_until_ready()
        with group.subscriber("pump", until_end=True) as reader:
            with group.sender("pump") as sender:
                sender.send(samples[:10_000])
                messages = read_to(reader, lambda message: message["type"] == "tracks")
                group.broker.send_signal(signal.SIGSTOP)
                timer = threading.Timer(30, group.broker.send_signal, [signal.SIGCONT])
                timer.start()
                stopped = time.monotonic()
                sender.send(samples[10_000:])
                member.wait_for("no Kafka broker has answered")
                with pytest.raises(urllib.error.HTTPError, match="503") as answer:
                    member.get("/health")
                with answer.value as error:
                    assert b"no Kafka broker has answered" in error.read()
            assert time.monotonic() - stopped > 29  # The sender has waited to hand over its end.
            messages += list(reader)
        assert_same(rows(messages), offline("pump", samples))
        assert {message["type"] for message in messages} == {"start", "tracks", "end"}
        member.wait_for_metric("poletrack_healthy", bool)
        assert member.stop() == 0


def test_a_member_that_cannot_write_a_result_leaves_it_to_the_next(tmp_path):
    samples = tone(40)
    too_small = f'{QUICK}, "message.max.bytes" = 1000'
    with Group(tmp_path, WINDOWS, "partitions = 1", options=too_small) as group:
        failing = group.add().wait_until_ready()
        group.send("pump", samples)
        assert failing.process.wait(PATIENCE) != 0
        group.options = QUICK
        group.add()
        assert_same(rows(group.replay("pump")), offline("pump", samples))
