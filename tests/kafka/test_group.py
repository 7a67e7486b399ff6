"""Two members against a real broker: what they publish is what `track` gives."""

import json
import subprocess
from itertools import chain

import msgpack
import numpy as np
import pytest
import soundfile

import poletrack
from live import POLETRACK, RATE, assert_same, of_type, offline, rows, tone, tone_windows
from members import Group, read_to
from poletrack import InputError, ServiceError, SettingsError
from poletrack.core.tables import as_event

CONFIG = """
window = 256
hop = 128
abandon_after = 2
[[streams]]
match = "array*"
joint = true
[[streams]]
match = "narrow"
band = [100, 120]
[[streams]]
match = "site-*"
coincidence = { delay = "50ms" }
[[streams]]
match = "main-*"
pipe = { length = 1000, wave_speed = 1000, sensors = { "main-a" = 0, "main-b" = 1000 } }
"""
KAFKA = 'partitions = 4\n[[kafka.devices]]\nmatch = "meter-*"\nrate = 1000'


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    with Group(tmp_path_factory.mktemp("group"), CONFIG, KAFKA) as group:
        group.members = [group.add(), group.add()]
        for member in group.members:
            member.wait_until_ready()
        yield group
        assert [member.stop() for member in group.members] == [0, 0]


def total(group, name):
    return sum(member.metrics()[name] for member in group.members)


def noise(count, seed, level=0.05):
    return level * np.random.default_rng(seed).standard_normal(count)


def test_rows_and_gaps_are_those_of_the_library_even_from_more_than_one_record(group):
    samples = tone(600) + 1j * tone(600, seed=1)  # These are 1.2 MB.
    samples[5000:7000], samples[9000:9003] = np.nan, np.nan
    with group.sender("long", start=50.0) as sender:
        sender.send(samples[:5000])
        sender.send(samples[7000:], index=7000)
    messages = group.replay("long")
    assert_same(rows(messages), offline("long", samples, start=50.0))
    assert (messages[0]["type"], messages[0]["start"], messages[0]["complex"]) == (
        "start",
        50,
        True,
    )
    assert (messages[-1]["type"], messages[-1]["complete"]) == ("end", True)
    gap, holes = of_type("gap", messages)
    # Windows 38 to 54 hold some of the samples from 5000 to 7000.
    assert (gap["start"], gap["stop"], gap["reason"], gap["windows"]) == (5000, 7000, "missing", 17)
    assert (holes["start"], holes["filled"]) == (9000, 3)
    numbers = [message["number"] for message in messages]
    assert numbers == sorted(set(numbers))


def test_the_commands_take_a_kafka_address_and_the_members_say_what_is_joint(group, tmp_path):
    channels = np.column_stack([tone(20), -0.5 * tone(20, seed=1)]) / 2
    soundfile.write(tmp_path / "array.wav", channels, int(RATE), "DOUBLE")

    def run(*words):
        done = subprocess.run([*POLETRACK, *words], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run("send", "array.wav", "--to", group.address)
    live = run("subscribe", "--from", group.address, "--stream=array", "--replay", "--until-end")
    assert live == run("analyze", "array.wav", "--joint", "--window=256", "--hop=128", "-o", "-")
    assert len(live.splitlines()) > 20
    shapes = np.concatenate([one["shapes"] for one in of_type("tracks", group.replay("array"))])
    assert np.median(shapes[:, 1] / shapes[:, 0]) == pytest.approx(-0.5, abs=0.02)


def test_a_live_subscriber_gets_only_what_follows(group):
    group.send("again", tone(5))
    group.replay("again")
    with poletrack.Subscriber(group.address, "again") as reader:
        group.send("again", tone(5), append=True)
        messages = read_to(reader, lambda message: message["type"] == "end")
    assert [message["type"] for message in messages].count("start") == 1
    assert messages[0]["start"] >= (4 * 128 + 256) / RATE
    assert rows(messages)["track"].min() > rows(group.replay("again"))["track"][0]


def test_streams_of_different_partitions_coincide(group):
    t = np.arange(12_000) / RATE - 8
    ring = np.where(t > 0, np.exp(-20 * abs(t)) * np.sin(2 * np.pi * 180 * t), 0)
    sites = {f"site-{k}": ring + noise(len(t), k) for k in range(4)}
    for name, samples in sites.items():
        group.send(name, samples)
    for name in sites:
        messages = group.replay(name)
    found = [as_event(x) for x in of_type("event", messages) if x["kind"] == "coincidence"]
    assert len(found) == 6  # They are the pairs of four streams.
    assert all(event.time == pytest.approx(8, abs=0.2) for event in found)
    assert all(event.frequency == pytest.approx(180, abs=3) for event in found)

    def alarms():
        return {one["stream"]: len(one["alarms"]) for one in poletrack.status(group.address)}

    assert [alarms()[name] for name in sites] == [3, 3, 3, 3]
    assert poletrack.acknowledge(group.address, "site-0", "coincidence") == 3
    assert [alarms()[name] for name in sites] == [0, 2, 2, 2]
    with pytest.raises(SettingsError, match="there is no stream 'site-9'"):
        poletrack.acknowledge(group.address, "site-9")
    with pytest.raises(SettingsError, match="not a kind of event"):
        poletrack.acknowledge(group.address, "site-0", "flood")


def test_the_sensors_of_one_pipe_place_a_rupture(group):
    t = np.arange(20_000) / RATE
    for seed, (name, metres) in enumerate([("main-a", 300), ("main-b", 700)]):
        fall = np.clip((t - 15 - metres / 1000) / 0.01, 0, 1)
        group.send(name, 40 - 2 * fall + noise(len(t), seed))
    (rupture,) = (x for x in of_type("event", group.replay("main-b")) if x["kind"] == "leak")
    assert rupture["streams"] == ["main-a", "main-b"]
    assert rupture["position"] == pytest.approx(300, abs=5)


def test_json_of_a_device_is_analysed_and_bad_records_are_counted_and_skipped(group):
    samples = tone(12)
    payloads = [
        json.dumps({"index": 7000 + k, "samples": samples[k : k + 128].tolist()}).encode()
        for k in range(0, len(samples), 128)
    ]
    header = {"version": 1, "type": "samples", "stream": "meter-1", "token": "t", "rate": 1000}

    def record(data=b"", **fields):
        return msgpack.packb([msgpack.packb(header | fields), data])

    bad = {
        "unreadable": [b"{", None, b'{"samples": "many"}', b"\xff" * 9],
        "malformed": [
            b"\x92\x01",
            record(index=-1),
            record(b"junk", type="meet", meeting="m", number=1),
        ],
        "version": [record(version=2)],
        "unknown_type": [record(type="fetch")],
    }
    before = {code: total(group, f"poletrack_refused_total {code}") for code in [*bad, "settings"]}
    group.write(b"nobody", b"[1, 2]")
    group.write(None, b"[1, 2]")
    group.write(b"meter-1", *payloads[:5], payloads[4], *chain(*bad.values()), *payloads[5:])
    with group.subscriber("meter-1") as reader:
        messages = read_to(reader, lambda message: message.get("kind") == "silent")
    assert_same(rows(messages), offline("meter-1", samples))
    assert (messages[-1]["change"], messages[-1]["time"]) == ("no_samples", len(samples) / RATE)
    streams = {one["stream"]: one for one in poletrack.status(group.address)}
    assert streams["meter-1"]["state"] == "silent"
    assert "nobody" not in streams
    for code, records in (bad | {"settings": [1, 2]}).items():
        assert total(group, f"poletrack_refused_total {code}") - before[code] == len(records)

    group.write(b"meter-1", json.dumps({"index": 0, "samples": tone(3).tolist()}).encode())
    with group.subscriber("meter-1") as reader:  # The device has restarted, and counts from 0.
        read_to(reader, lambda message: message["type"] == "end")
        start, *_ = read_to(reader, lambda message: message["type"] == "tracks")
    assert start["start"] > len(samples) / RATE


@pytest.mark.parametrize(
    ("name", "rate", "code", "cause"),
    [("twice", RATE, "in_use", "already holds a stream"), ("narrow", 100, "settings", "band")],
)
def test_a_stream_that_is_refused_is_told_to_subscribers_and_in_status(
    group, name, rate, code, cause
):
    for _ in range(2):
        group.send(name, tone(5), rate)
    with group.subscriber(name) as reader:
        messages = read_to(reader, lambda message: message["type"] == "refused")
    assert messages[-1]["code"] == code
    assert cause in messages[-1]["message"]
    assert len(of_type("start", messages)) == (name == "twice")
    (entry,) = (one for one in poletrack.status(group.address) if one["stream"] == name)
    assert cause in entry["warning"]


def test_a_sender_that_fails_ends_its_stream_as_incomplete(group):
    with pytest.raises(InputError), group.sender("failing") as sender:  # noqa: PT012
        sender.send(tone(4))
        sender.send(1j * tone(4))
    messages = group.replay("failing")
    assert tone_windows(messages) == [0, 1, 2, 3]
    assert messages[-1]["complete"] is False


def test_each_member_is_healthy_and_has_its_share(group):
    group.send("measured", tone(10))
    group.replay("measured")
    assert [member.get("/health") for member in group.members] == ["ok\n", "ok\n"]
    assert total(group, "poletrack_partitions") == 4
    assert total(group, "poletrack_latency_seconds_count") >= 10
    assert total(group, "poletrack_lag_records") == 0


def test_a_prefix_without_members_is_named(group):
    with pytest.raises(ServiceError, match=r"no topic other\.answers: start `poletrack run`"):
        poletrack.status(f"kafka://{group.server}/other", timeout=0.5)


def test_a_device_goes_on_after_a_sender_has_borrowed_its_name(group):
    payload = json.dumps(tone(3).tolist()).encode()
    group.write(b"meter-2", payload)
    group.send("meter-2", tone(3), start=1000.0)
    group.write(b"meter-2", payload)
    with group.subscriber("meter-2") as reader:
        for _ in range(2):
            read_to(reader, lambda message: message["type"] == "end")
        assert read_to(reader, lambda message: message["type"] == "tracks")[0]["type"] == "start"
