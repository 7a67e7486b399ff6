"""Bad messages are refused with the cause, counted, and disturb nobody."""

import random

import msgpack
import numpy as np
import pytest

from live import RATE, Peer, assert_same, offline, rows, tone

EIGHT_BYTES = bytes(8)


@pytest.mark.parametrize(
    ("kind", "frames", "fields", "code", "cause"),
    [
        ("samples", [EIGHT_BYTES], {"version": 2}, "version", "version 1"),
        ("sample", [], {}, "unknown_type", "'sample'"),
        ("samples", [], {}, "malformed", "one frame"),
        ("samples", [b"abc"], {}, "malformed", "whole <f8 items"),
        ("samples", [EIGHT_BYTES], {"dtype": "|O"}, "malformed", "'dtype'"),
        ("samples", [EIGHT_BYTES], {"dtype": "<c8"}, "malformed", "opened as real"),
        ("samples", [EIGHT_BYTES], {"index": -1}, "malformed", "'index'"),
        ("samples", [EIGHT_BYTES], {"index": 0}, "order", "behind the next, 1"),
        ("samples", [EIGHT_BYTES], {"stream": "other"}, "not_open", "open the stream"),
        ("samples", [bytes(20 << 20)], {}, "too_large", "unacknowledged"),
        ("samples", [EIGHT_BYTES], {"note": "x" * 70_000}, "too_large", "header"),
        ("open", [], {"stream": "new", "token": "t", "rate": 0}, "malformed", "positive rate"),
        ("open", [], {"stream": "a\nb", "token": "t", "rate": 1}, "settings", "printable"),
        ("offer", [], {"name": "old", "release": "0.1.0"}, "version", "same release"),
        ("offer", [], {"name": "fork", "release": "0.2.0+0"}, "version", "same release"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_the_stream_goes_on(
    service, name, kind, frames, fields, code, cause
):
    counter = f"poletrack_refused_total {code}"
    before = service.metrics().get(counter, 0)
    with Peer(service.ingest) as peer:
        peer.say("open", stream=name, token="t", rate=RATE, unknown_field=1)
        assert peer.hear()["type"] == "opened"
        peer.say("samples", EIGHT_BYTES, stream=name, index=0, dtype="<f8")
        peer.say(kind, *frames, **{"stream": name, "index": 1, "dtype": "<f8"} | fields)
        refusal = peer.hear()
        assert (refusal["type"], refusal["code"]) == ("refused", code)
        assert cause in refusal["message"]
        peer.say("end", stream=name, index=1)
        assert peer.hear()["type"] == "ended"
    assert service.metrics()[counter] == before + 1


def test_damaged_messages_do_not_disturb_a_stream(service, name):
    choose = random.Random(0).choice
    odd = [None, True, -1, 0, 1, 2**62, 2**64 - 1, 1e308, 5e-324, float("nan"), "", "x" * 300]
    odd += [b"\xff", [], [[]], {}, {"a": 1}, msgpack.ExtType(1, b"")]
    fields = {"stream": f"{name}-fuzz", "token": "t", "rate": RATE, "start": 0, "index": 0}
    fields |= {"dtype": "<f8", "complex": False, "append": True, "complete": True, "after": 0}
    fields |= {"since": 0.0, "archive": "", "until_end": True, "job": "j", "serial": 0}
    fields |= {"session": "", "scalars": {}, "arrays": [], "seconds": 0.0, "error": ""}
    kinds = ["open", "samples", "end", "fetch", "solved", "failed", "archived", "collect", "offer"]
    samples = tone(20)
    with service.sender(name) as sender:
        sender.send(samples[:1000])
        for address in (service.ingest, service.publish):
            with Peer(address) as peer:
                for round_ in range(30):
                    fields["stream"] = f"{name}-fuzz{round_}"
                    for _ in range(60):
                        damage = {choose(list(fields)): choose(odd) for _ in range(2)}
                        frames = [np.float64(np.nan).tobytes()] * choose([0, 1, 1, 2])
                        peer.say(choose(kinds), *frames, **fields | damage)
                    peer.say("marker")
                    while "marker" not in peer.hear().get("message", ""):
                        pass
        sender.send(samples[1000:])
    assert_same(rows(service.replay(name)), offline(name, samples))
    service.wait_for_metric("poletrack_streams", lambda count: count == 0)
    assert "restarting" not in service.log


def test_the_stream_of_a_vanished_sender_is_ended_and_can_be_resumed(service, name):
    samples = tone(4)
    with Peer(service.ingest) as peer:
        peer.say("open", stream=name, token="mine", rate=RATE)
        assert peer.hear()["index"] == 0
        peer.say("samples", samples[:400].tobytes(), stream=name, index=0, dtype="<f8")
        peer.socket.recv()
    assert service.replay(name)[-1]["complete"] is False
    with Peer(service.ingest) as peer:
        peer.say("open", stream=name, token="mine", rate=RATE)
        index = peer.hear()["index"]
        peer.say("samples", samples[index:].tobytes(), stream=name, index=index, dtype="<f8")
        peer.say("end", stream=name, index=len(samples))
        assert peer.hear()["type"] == "ended"
    assert np.array_equal(rows(service.replay(name))["time"], offline(name, samples)["time"])
