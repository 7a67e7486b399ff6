"""Many streams in small chunks: their windows share messages, and each keeps its own rows."""

from contextlib import ExitStack, closing

import msgpack
import numpy as np
import pytest

from live import HOP, PATIENCE, RATE, Peer, Service, assert_same, of_type, offline, rows, tone
from poletrack import Subscriber, estimate
from poletrack.client.protocol import Connection, wire
from poletrack_services import solve
from poletrack_services.runtime import internal


def test_streams_share_a_job_and_a_bad_answer_costs_none_of_them_a_window(tmp_path):
    streams = {f"s{k}": tone(3, seed=k) for k in range(12)}
    with Service(tmp_path, workers=0) as service, ExitStack() as stack:
        senders = [stack.enter_context(service.sender(name)) for name in streams]
        for chunks in zip(*(x.reshape(-1, 32) for x in streams.values()), strict=True):
            for sender, chunk in zip(senders, chunks, strict=True):
                sender.send(chunk)
        service.wait_for_metric("poletrack_samples_total", lambda count: count == 12 * 4 * HOP)
        sizes, solved = [], 0
        with closing(Connection(service.ingest, "ingest", None, None)) as solver:
            for message in solver.answers(PATIENCE):
                if message.type == "welcome":
                    solver.send(wire.encode("offer", name="test", release=internal.RELEASE))
                elif message.type == "solve":
                    batches = internal.entries_of(message)
                    answers = [solve._answer(fields, estimate.solve) for fields in batches]
                    if message.text("job") == "trial":
                        solver.send(internal.encode_list("solved", answers, job="trial"))
                        continue
                    if len(sizes) < 3:
                        answers[-1:] = [[[[1, 2], 0.1]], ["it failed"], []][len(sizes)]
                    solver.send(internal.encode_list("solved", answers, job=message.text("job")))
                    sizes.append(len(batches))
                    solved += sum(x[0][1] for x in answers if isinstance(x, tuple))
                    if solved == 12 * 3:
                        break
            stack.close()
        assert max(sizes) > 1
        assert service.metrics()["poletrack_retries_total"] == 3
        for name, samples in streams.items():
            assert_same(rows(service.replay(name)), offline(name, samples))


@pytest.mark.parametrize("is_patient", [False, True])
def test_only_a_patient_sender_is_spared_an_ack_for_each_chunk(service, name, is_patient):
    chunks, acks = tone(7).reshape(-1, 64), []

    def hear():
        header = msgpack.unpackb(peer.socket.recv_multipart()[0])
        acks.extend([header["received"]] if header["type"] == "ack" else [])
        return header["type"]

    with Peer(service.ingest) as peer, Subscriber(service.publish, name, replay=True) as reader:
        peer.say("open", stream=name, token="t", rate=RATE, patient=is_patient)
        assert peer.hear()["type"] == "opened"
        for k, chunk in enumerate(chunks):
            peer.say("samples", chunk.tobytes(), stream=name, index=64 * k, dtype="<f8")
            while not is_patient and 64 * (k + 1) not in acks:
                hear()
            while k >= 3 and k % 2 and reader.receive(PATIENCE)["type"] != "tracks":
                pass  # Each window comes without waiting for further samples.
        peer.say("end", stream=name, index=chunks.size)
        while hear() != "ended":
            pass
    assert len(set(acks)) < len(chunks) / 2 if is_patient else len(set(acks)) == len(chunks)


def test_a_gap_is_reported_though_no_window_follows_it(service, name):
    with service.sender(name) as sender, Subscriber(service.publish, name, replay=True) as reader:
        sender.send(np.r_[np.full(60, np.nan), np.ones(5)])
        messages = []
        while not of_type("gap", messages):
            messages += filter(None, [reader.receive(0.1)])
    assert (messages[-1]["start"], messages[-1]["stop"]) == (0, 60)
