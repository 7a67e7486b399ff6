"""GNU Radio's sinks, from captures of the real ones, and MQTT through a real broker."""

import json
import random
import struct
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

import poletrack
from live import (
    PATIENCE,
    Service,
    assert_same,
    broker,
    of_type,
    offline,
    read_until,
    rows,
    toml,
    tone,
)
from poletrack.core.settings import GnuRadioSource, MqttSource
from poletrack_services.sources import gnuradio, mqtt
from poletrack_services.sources.reader import LOSS

CAPTURES = Path(__file__).with_name("gnuradio")
MANIFEST = json.loads((CAPTURES / "manifest.json").read_text())


def captured(run):
    """The source that fits a capture, its messages, and the samples that went in."""
    sink = MANIFEST[run]
    dtype = np.dtype(sink["dtype"])
    source = {"stream": run, "rate": 8000.0, "dtype": dtype.name, "address": "ipc://unused"}
    source |= {"socket": sink["socket"], "tags": sink["pass_tags"], "key": sink["key"]}
    messages = [
        [path.read_bytes() for path in sorted((CAPTURES / run).glob(f"msg{k:02}_*"))]
        for k in range(4)
    ]
    samples = np.fromfile(CAPTURES / f"expected_{'c64' if dtype.kind == 'c' else 'f32'}.bin", dtype)
    return GnuRadioSource(**source), messages, samples


@pytest.mark.parametrize("run", MANIFEST)
def test_the_captures_decode_exactly(run):
    source, messages, samples = captured(run)
    chunks = [gnuradio.parse(frames, source) for frames in messages]
    assert b"".join(chunk.samples.tobytes() for chunk in chunks) == samples.tobytes()
    assert [chunk.start for chunk in chunks] == (
        [0, 1024, 2048, 3072] if source.tags else [None] * 4
    )


def test_a_longer_key_is_another_stream():
    source, messages, _ = captured("pub_f32_key")
    assert gnuradio.parse([b"ch01", messages[0][1]], source) is None


def test_damaged_gnuradio_messages_are_refused_cleanly():
    source, messages, _ = captured("pub_f32_tags")
    chance, refused = random.Random(0), 0
    for _ in range(5000):
        data = bytearray(messages[2][0][: chance.choice([chance.randrange(400), None])])
        for _ in range(chance.randrange(4) if data else 0):
            data[chance.randrange(min(len(data), 342))] = chance.choice([0, 7, 8, 10, 12, 255])
        try:
            gnuradio.parse([bytes(data)], source)
        except poletrack.InputError:
            refused += 1
    assert 2000 < refused < 5000


def test_endlessly_nested_tags_are_refused():
    source, _, _ = captured("pub_f32_tags")
    with pytest.raises(poletrack.InputError, match="values"):
        gnuradio.parse([struct.pack("<HBQQQ", 0x5FF0, 1, 0, 1, 0) + b"\x07" * 10**6], source)


@pytest.mark.parametrize(
    ("settings", "payload", "start", "samples"),
    [
        ({}, b"1.5", None, [1.5]),
        ({}, b"[1, null]", None, [1, np.nan]),
        ({"dtype": "complex64"}, b'{"index": 7, "samples": [[1, 2]]}', 7, [1 + 2j]),
        ({"payload": "raw", "dtype": "int16"}, b"\x01\x00\xff\xff", None, [1, -1]),
        ({"payload": "indexed"}, struct.pack("<Qf", 9, 0.5), 9, [0.5]),
    ],
)
def test_mqtt_payloads(settings, payload, start, samples):
    source = MqttSource(stream="s", rate=1.0, broker="localhost:1", topic="t", **settings)
    chunk = mqtt.parse(payload, source)
    assert chunk.start == start
    np.testing.assert_array_equal(chunk.samples, samples)


@pytest.mark.parametrize(
    "payload",
    [b"", b"\xff", b'"a"', b"{}", b"[[1]]", b'{"index": -1, "samples": 1}', b"[" * 10**5],
    ids=lambda payload: repr(payload[:9]),
)
def test_bad_mqtt_payloads_are_refused(payload):
    source = MqttSource(stream="s", rate=1.0, broker="localhost:1", topic="t")
    with pytest.raises(poletrack.InputError, match="JSON payload"):
        mqtt.parse(payload, source)


def test_gnuradio_sinks_feed_the_service(tmp_path):
    runs, sinks, config = ["pub_c64_key_tags", "pub_f32_raw", "push_c64_tags"], {}, ""
    with zmq.Context() as context, ExitStack() as stack:
        for run in runs:
            source = captured(run)[0]
            sinks[run] = sink = context.socket(zmq.XPUB if source.socket == "pub" else zmq.PUSH)
            stack.enter_context(sink).bind("tcp://127.0.0.1:*")
            config += toml("gnuradio", **dict(source) | {"address": sink.last_endpoint.decode()})
        service = stack.enter_context(Service(tmp_path, config))
        for run, sink in sinks.items():
            source, messages, samples = captured(run)
            if source.socket == "pub":
                sink.recv()
            if run == "pub_c64_key_tags":
                messages[1], samples[1024:2048] = [b"ch0", b"damaged"], np.nan
            for frames in messages:
                sink.send_multipart(frames)
            expected = poletrack.analyze(samples, 8000, window=256, hop=128, stream=run)
            assert_same(rows(read_until(service, run, expected["time"][-1])), expected)

        sinks["push_c64_tags"].send_multipart(captured("push_c64_tags")[1][0])
        read_until(service, "push_c64_tags", 4096 / 8000)
        service.wait_for("has restarted")
        assert service.metrics()["poletrack_gaps_total missing"] == 1
        service.wait_for_metric("poletrack_refused_total unreadable", lambda count: count == 1)
        assert service.stop() == 0
    assert service.log.count("ended") == 4


def test_mqtt_repeats_are_dropped_and_losses_are_gaps(tmp_path):
    from paho.mqtt import publish

    samples = tone(39)
    payloads = [
        json.dumps({"index": 500 + k, "samples": samples[k : k + 512].tolist()})
        for k in (0, 512, 1024, 512, *range(2048, len(samples), 512))
    ]
    samples[1536:2048] = np.nan
    with ExitStack() as stack:
        port = stack.enter_context(broker(tmp_path))
        config = toml("mqtt", stream="m", rate=1000, broker=f"127.0.0.1:{port}", topic="pump/1")
        with Service(tmp_path, config) as service:
            service.wait_for("subscribed")
            messages = [("pump/1", payload, 1) for payload in ["junk", *payloads]]

            publish.multiple(messages, "127.0.0.1", port)
            expected = offline("m", samples)
            received = read_until(service, "m", expected["time"][-1])
            service.wait_for_metric("poletrack_refused_total unreadable", lambda count: count == 1)
            stack.close()
            service.wait_for("lost the broker")
    assert_same(rows(received), expected)
    assert [(gap["start"], gap["stop"]) for gap in of_type("gap", received)] == [(1536, 2048)]
    assert "skipped a message" in service.log


def test_rows_carry_the_dates_of_the_payloads_or_else_of_their_arrival(tmp_path):
    from paho.mqtt import publish

    noon, payload = 1_772_366_400, {"samples": tone(1).tolist()}
    dates = ["2026-03-01T13:00+01:00", noon + 0.3, noon + 3600, None]
    with broker(tmp_path) as port:
        source = {"stream": "m", "rate": 1000, "broker": f"127.0.0.1:{port}", "topic": "t"}
        with Service(tmp_path, toml("mqtt", **source, dates=True)) as service:
            service.wait_for("subscribed")
            now, messages = (
                time.time(),
                [("t", json.dumps(payload | {"time": x}), 1) for x in dates],
            )
            publish.multiple(messages, "127.0.0.1", port)
            times = np.unique(rows(read_until(service, "m", now - 1))["time"])
    assert times[:-1] - noon == pytest.approx([0.1275, 0.2555, 0.3835, 3600.1275], abs=1e-5)
    assert now - 1 < times[-1] < time.time()


def tagged(start, count, *stamps):
    """A message of GNU Radio 3.10 with float32 items, and an rx_time for each (index, seconds)."""
    tags = b"".join(
        struct.pack("<Q", index)
        + b"\x02\x00\x07rx_time"
        + struct.pack(">BIBQBd", 0x0C, 2, 0x0B, 1_700_000_000 + int(at), 0x04, at % 1)
        + b"\x01"
        for index, at in stamps
    )
    return struct.pack("<HBQQ", 0x5FF0, 1, start, len(stamps)) + tags + bytes(4 * count)


@contextmanager
def sink_and_reader(**settings):
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.bind("tcp://127.0.0.1:*")
        given = {"stream": "s", "rate": 1000.0, "socket": "push", "tags": True} | settings
        source = GnuRadioSource(address=sink.last_endpoint.decode(), **given)
        with closing(gnuradio.GnuRadioReader(source, least_gap=26)) as reader:
            yield sink, reader


def next_chunk(reader):
    while (chunk := reader.read(PATIENCE)) is None:
        pass
    return chunk


@pytest.mark.parametrize(
    ("first", "stamp", "expected"),
    [
        ([(0, 0.25)], (140, 0.39), [(0, 100), (100, 40), (140, 60)]),
        ([(0, 0.25)], (140, 1.39), [(0, 100), (100, 40), (1140, 60)]),
        ([(0, 0.25)], (100, 0.1), [(0, 100), (126, 100)]),
        ([], (140, 1.39), [(0, 100), (100, 40), (166, 60)]),
    ],
    ids=["retuned", "overflow", "clock set back", "first time heard"],
)
def test_a_jump_in_the_radios_time_is_a_gap(first, stamp, expected):
    with sink_and_reader() as (sink, reader):
        sink.send(tagged(0, 100, *first))
        sink.send(tagged(100, 100, stamp))
        chunks = [next_chunk(reader) for _ in expected]
    assert [(chunk.start, len(chunk.samples)) for chunk in chunks] == expected


def test_a_wrong_dtype_is_named():
    with sink_and_reader(dtype="int16") as (sink, reader):
        sink.send(tagged(0, 100))
        sink.send(tagged(100, 100))
        next_chunk(reader)
        with pytest.raises(poletrack.InputError, match=r"items have 4 bytes.*'dtype'"):
            next_chunk(reader)
    with sink_and_reader(dtype="complex64") as (sink, reader):
        for start in range(0, 1200, 100):
            sink.send(tagged(start, 100))
            next_chunk(reader)
        assert "items have 4 bytes" in reader.fault


def test_a_sink_without_tags_that_goes_away_is_a_loss():
    with sink_and_reader(tags=False) as (sink, reader):
        sink.send(bytes(400))
        next_chunk(reader)
        assert reader.is_up
        sink.close()
        assert next_chunk(reader) is LOSS
        assert not reader.is_up
