import random

import msgpack
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from poletrack.client._outbox import HeldChunk, Outbox
from poletrack.client.protocol import wire


def test_the_bytes_are_those_of_the_specification():
    assert wire.encode("end", b"x", index=3) == [
        b"\x83\xa7version\x01\xa4type\xa3end\xa5index\x03",
        b"x",
    ]


def test_damaged_headers_are_refused_cleanly():
    chance, refused = random.Random(0), 0
    header, data = wire.encode("samples", bytes(16), stream="s", index=1, dtype="<f8", rate=1.0)
    hostile = [b"\x91" * 60_000, b"\xdd\xff\xff\xff\xff", b"\x81\x90\x00", msgpack.packb({1: 2})]
    for trial in range(20_000):
        damaged = bytearray(header[: chance.choice([chance.randrange(len(header)), None, None])])
        for _ in range(chance.randrange(3) if damaged else 0):
            damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        try:
            message = wire.decode([hostile[trial] if trial < 4 else bytes(damaged), data])
            message.text("stream"), message.integer("index"), message.number("rate")
            assert message.samples().nbytes == 16
        except wire.Refusal:
            refused += 1
    assert 10_000 < refused < 20_000


@given(
    sizes=st.lists(st.integers(1, 900), min_size=1, max_size=20),
    restarts=st.sets(st.integers(0, 30)),
)
def test_the_outbox_stays_within_its_credit_and_resends_from_any_kept_sample(sizes, restarts):
    outbox, credit, samples = Outbox(), 1024, np.arange(sum(sizes))
    for chunk in np.split(samples, np.cumsum(sizes)[:-1]):
        outbox.add(HeldChunk(int(chunk[0]), chunk))
    arrived, turn = [], 0
    while pieces := list(iter(lambda: outbox.next_piece(credit), None)):
        assert sum(max(len(piece.samples), 64) for piece in pieces) <= credit
        assert pieces[0].start == len(arrived)
        keep = max(len(arrived) - 100, 0) if turn not in restarts else len(arrived)
        arrived += np.concatenate([piece.samples for piece in pieces]).tolist()
        outbox.acknowledge(len(arrived), keep)
        if turn in restarts:
            outbox.rewind(keep)
            del arrived[keep:]
        turn += 1
    assert arrived == samples.tolist()


def test_samples_that_the_service_already_has_are_kept_and_not_sent():
    outbox = Outbox()
    outbox.rewind(15)
    for start in (0, 10, 20):
        outbox.add(HeldChunk(start, np.arange(start, start + 10)))
    sent = [outbox.next_piece(2048).samples for _ in range(2)]
    assert (np.concatenate(sent).tolist(), outbox.oldest) == (list(range(15, 30)), 0)
