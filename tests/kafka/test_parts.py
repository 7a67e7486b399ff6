"""Addresses, options, a broker that is away, and what a member that has been replaced may write."""

import asyncio
import shutil
import socket
import ssl
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, suppress
from types import SimpleNamespace

import msgpack
import pytest
from benchmarks._kafka import broker

import poletrack
from live import RATE, Command, free_port, tone, tone_windows
from members import Group
from poletrack import ServiceError, SettingsError
from poletrack.client.kafka import Cluster, pack
from poletrack.client.protocol import wire
from poletrack.core.settings import load_config
from poletrack_services.kafka.pulse import Beat, LogClock
from poletrack_services.kafka.store import Store


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("address = 'kafka://127.0.0.1:9092'", "kafka://HOST:PORT/PREFIX"),
        ("address = 'tcp://127.0.0.1:9092/plant'", "kafka://HOST:PORT/PREFIX"),
        ("address = 'kafka://127.0.0.1/plant'", "a host and a port"),
        ("address = 'kafka://me:hunter2@127.0.0.1:9092/plant'", "holds no login"),
        ("address = 'kafka://127.0.0.1:1/p'\noptions = 'sasl.password=hunter2'", "dictionary"),
        ("adress = 'kafka://127.0.0.1:1/p'\noptions = { a = 'hunter2' }", "mean 'address'"),
        (
            "address = 'kafka://127.0.0.1:1/p'\n"
            "[[mqtt]]\nstream = 's'\nrate = 1\nbroker = '127.0.0.1:1'\ntopic = 't'",
            "reads only Kafka",
        ),
    ],
)
def test_a_bad_table_is_named_and_no_password_is_shown(tmp_path, text, cause):
    (tmp_path / "c.toml").write_text(f"[kafka]\n{text}")
    with pytest.raises(SettingsError, match=cause) as caught:
        load_config(tmp_path / "c.toml")
    assert "hunter2" not in str(caught.value)


def test_options_come_from_a_file_and_from_dotted_keys(tmp_path, monkeypatch):
    address = f"kafka://127.0.0.1:{free_port()}/plant"
    (tmp_path / "o").write_text("# Comment\nlinger.ms = 7\n\nsasl.password=a=b\nclient.id=file\n")
    monkeypatch.setenv("POLETRACK_KAFKA_OPTIONS", str(tmp_path / "o"))
    options = Cluster(address, {"client": {"id": "given"}}).options
    assert options == {"linger.ms": "7", "sasl.password": "a=b", "client.id": "given"}
    for bad, cause in [({"enable.auto.commit": True}, "itself"), ({"lingr.ms": 1}, "lingr.ms")]:
        with pytest.raises(SettingsError, match=cause):
            poletrack.Sender(address, "s", RATE, options=bad)
    with pytest.raises(SettingsError, match="keys are for tcp"):
        poletrack.Subscriber(address, key="a", server_key="b")
    with pytest.raises(SettingsError, match="are for a kafka:// address"):
        poletrack.Subscriber(f"tcp://127.0.0.1:{free_port()}", options={"linger.ms": 1})


def test_a_broker_that_is_away_is_named(tmp_path):
    server = f"127.0.0.1:{free_port()}"
    with Group(tmp_path, server=server) as group:
        member = group.add()
        with pytest.raises(
            ServiceError, match=f"no Kafka broker has answered at {server}.*refused"
        ):
            group.send("pump", tone(1), timeout=1)
        member.wait_for(f"no Kafka broker has answered at {server}")
        assert member.stop() == 0


@contextmanager
def tls_proxy(listener, target, context):
    """Take TLS on a listening socket, and pass the plain bytes on to `target`, a HOST:PORT."""

    async def copy(source, sink):
        with suppress(OSError):
            while data := await source.read(1 << 16):
                sink.write(data)
        sink.close()

    async def relay(near_in, near_out):
        far_in, far_out = await asyncio.open_connection(*target.split(":"))
        with suppress(asyncio.CancelledError), closing(near_out), closing(far_out):
            await asyncio.gather(copy(near_in, far_out), copy(far_in, near_out))

    async def serve():
        async with await asyncio.start_server(relay, sock=listener, ssl=context):
            await asyncio.to_thread(is_over.wait)

    is_over = threading.Event()
    (thread := threading.Thread(target=asyncio.run, args=[serve()])).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_goes_through_the_options(tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    files = ["-keyout", key, "-out", certificate]
    subprocess.run(["openssl", *request.split(), *files], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    listener = socket.create_server(("127.0.0.1", 0))
    server = f"127.0.0.1:{listener.getsockname()[1]}"
    options = f'security.protocol = "SSL", ssl.ca.location = "{certificate}"'
    with (
        broker(advertised=server) as (plain, _),
        tls_proxy(listener, plain, context),
        Group(tmp_path, "window = 256\nhop = 128", "partitions = 1", server, options) as group,
    ):
        group.add()
        with pytest.raises(ServiceError, match="certificate verify failed"):
            group.send("pump", tone(3), timeout=1, options={"security.protocol": "SSL"})
        (tmp_path / "tls").write_text(f"security.protocol=SSL\nssl.ca.location={certificate}")
        monkeypatch.setenv("POLETRACK_KAFKA_OPTIONS", str(tmp_path / "tls"))
        group.send("pump", tone(3))
        assert tone_windows(group.replay("pump")) == [0, 1, 2]


def test_a_missing_extra_is_named(tmp_path):
    (tmp_path / "c.toml").write_text(f"[kafka]\naddress = 'kafka://127.0.0.1:{free_port()}/p'")
    hiding = "import sys; sys.modules['confluent_kafka'] = None\n"
    hiding += "from poletrack_services.cli import main; sys.exit(main())"
    with Command("run", tmp_path / "c.toml", program=[sys.executable, "-c", hiding]) as command:
        assert command.finish() == 2
    assert "pip install 'poletrack[kafka]'" in command.log


def test_a_subscriber_drops_what_two_owners_of_a_partition_both_wrote(tmp_path):
    with Group(tmp_path) as group:
        cluster = Cluster(group.address)
        cluster.make_topics(2)
        producer = cluster.producer()
        for partition, numbers in enumerate([[5, 6, 9, 6, 9, 12, 9, 12, 13], [1, 2]]):
            for number in numbers:
                value = pack(wire.encode("gap", b"", stream=str(partition), number=number))
                producer.produce("plant.results", value, str(partition), partition)
        producer.flush()
        with group.subscriber() as reader:
            seen = sorted((x["stream"], x["number"]) for x in (reader.receive() for _ in range(7)))
    assert seen == [*(("0", n) for n in (5, 6, 9, 12, 13)), ("1", 1), ("1", 2)]


def test_the_latest_whole_state_survives_a_death_and_a_member_that_wakes_up_late():
    log = []
    writer = SimpleNamespace(topics=SimpleNamespace(state=""), write=lambda *x: log.append(x[2:]))

    def loaded():
        store = Store(writer, 0)
        for key, value in log:
            store.read(SimpleNamespace(key=lambda key=key: key, value=lambda value=value: value))
        return store, list(store.states())

    states = {offset: bytes([offset]) * 1_200_000 for offset in (10, 20, 30, 40)}
    sleeper = Store(writer, 0)
    sleeper.save("pump", 10, states[10])
    heir, found = loaded()
    assert found == [("pump", 10, states[10])]
    heir.save("pump", 30, states[30])
    heir.delete_outdated()
    sleeper.save("pump", 20, states[20])
    sleeper.delete_outdated()
    heir.save("pump", 40, states[40])
    del log[-1]  # It has died before its last part arrived.
    last, found = loaded()
    assert found == [("pump", 30, states[30])]
    last.delete_outdated()
    kept = {msgpack.unpackb(key)[1] for key, value in dict(log).items() if value}
    assert kept == {30, 40}


def test_the_clock_of_a_log_stands_still_while_the_member_is_behind_or_the_broker_away():
    clock = LogClock()
    clock.beats += [Beat(100.0 + k, 10 * k) for k in range(5)] + [Beat(200.0, 40)]
    clock.reach(25)
    assert (clock.seconds, clock.lag(25)[0]) == (2, 15)
    clock.reach(40)
    assert (clock.seconds, clock.lag(40)) == (6, (0, 0))
