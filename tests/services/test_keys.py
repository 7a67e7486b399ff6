"""With keys, only listed clients get in."""

import shutil
import stat
from contextlib import closing

import pytest

import poletrack
from live import PATIENCE, RATE, Forwarder, Peer, Service, assert_same, offline, port_of, rows, tone
from poletrack import Sender, ServiceError, SettingsError, Subscriber
from poletrack.client.protocol import Connection, read_public_key, wire
from poletrack_services import solve
from poletrack_services.cli import main
from poletrack_services.runtime import gate
from poletrack_services.runtime.watchdog import Watchdog


def test_keys_are_private_and_never_overwritten(tmp_path, capsys):
    assert main(["keys", str(tmp_path / "a")]) == 0
    secret = (tmp_path / "a.key_secret").read_text()
    assert stat.S_IMODE((tmp_path / "a.key_secret").stat().st_mode) == 0o600
    assert "secret-key" not in (tmp_path / "a.key").read_text()
    assert main(["keys", str(tmp_path / "a")]) == 2
    assert "exists" in capsys.readouterr().err
    assert (tmp_path / "a.key_secret").read_text() == secret
    with pytest.raises(SettingsError, match="only a public key"):
        Subscriber(f"ipc://{tmp_path}/s", key=tmp_path / "a.key", server_key=tmp_path / "a.key")


def test_only_a_listed_key_may_send_subscribe_or_solve(tmp_path):
    for name in ("service", "friend", "stranger"):
        assert main(["keys", str(tmp_path / name)]) == 0
    (tmp_path / "clients").mkdir()
    shutil.copy(tmp_path / "friend.key", tmp_path / "clients")

    def keys(name, server="service"):
        return {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / f"{server}.key"}

    with Service(tmp_path, key="service.key_secret", clients="clients") as service:
        service.send("s", tone(5), **keys("friend"))
        assert_same(rows(service.replay("s", **keys("friend"))), offline("s", tone(5)))

        for outsider in ({"key": None, "server_key": None}, keys("stranger")):
            with pytest.raises(ServiceError, match="did not let us in"):
                service.send("intruder", tone(5), **outsider)
            with pytest.raises(ServiceError, match="did not let us in"):
                service.replay("s", **outsider)
            connection = Connection(service.ingest, "ingest", **outsider)
            with pytest.raises(ServiceError, match="did not let us in"):
                solve.run(connection, Watchdog(hears_signals=False))
        with pytest.raises(ServiceError, match="server key is its own"):
            Sender(service.ingest, "intruder", RATE, **keys("friend", server="stranger")).close()
        with Peer(service.ingest) as keyless:
            keyless.say("open", stream="intruder", token="t", rate=RATE)
            service.send("after", tone(1), **keys("friend"))
            assert not keyless.socket.poll(0)

        shutil.copy(tmp_path / "stranger.key", tmp_path / "clients")
        everything = service.replay(None, **keys("stranger"))
        assert {message["stream"] for message in everything} == {"s", "after"}
        assert service.log.count("joined") == 1
        assert service.stop() == 0


def test_a_key_has_the_roles_of_its_folders_and_its_subscriber_outlasts_a_removal(tmp_path, caplog):
    for name in ("service", "send", "subscribe", "solve", "acknowledge"):
        assert main(["keys", str(tmp_path / name)]) == 0
        (tmp_path / "clients" / name).mkdir(parents=True)
        shutil.copy(tmp_path / f"{name}.key", tmp_path / "clients" / name)

    def keys(name):
        return {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "service.key"}

    with (
        Service(tmp_path, key="service.key_secret", clients="clients", workers=0) as service,
        Forwarder(port_of(service.publish)) as tunnel,
        Subscriber(f"tcp://127.0.0.1:{tunnel.port}", replay=True, **keys("subscribe")) as reader,
    ):
        with pytest.raises(ServiceError, match="may not send"):
            service.send("s", tone(1), **keys("solve"))
        with pytest.raises(ServiceError, match="may not solve"):
            solve.run(
                Connection(service.ingest, "ingest", **keys("send")), Watchdog(hears_signals=False)
            )
        with pytest.raises(ServiceError, match="did not let us in"):
            service.send("s", tone(1), **keys("subscribe"))
        with pytest.raises(ServiceError, match="did not let us in"):
            service.replay("s", **keys("send"))
        with closing(Connection(service.ingest, "ingest", **keys("solve"))) as impostor:
            answers = impostor.answers(PATIENCE)
            assert next(answers).type == "welcome"
            impostor.send(wire.encode("collect"))
            assert next(answers).header["code"] == "forbidden"

        with service.more_solvers(1, **keys("solve")):
            service.send("before", tone(1), **keys("send"))
            with pytest.raises(ServiceError, match="may not acknowledge"):
                poletrack.acknowledge(service.publish, "before", **keys("subscribe"))
            assert poletrack.acknowledge(service.publish, "before", **keys("acknowledge")) == 0
            assert [reader.receive()["type"] for _ in range(3)] == ["start", "tracks", "end"]
            (tmp_path / "clients/subscribe/subscribe.key").unlink()
            tunnel.cut()
            service.send("meanwhile", tone(1), **keys("send"))
        while "did not let us in" not in caplog.text:
            assert reader.receive(0.1) is None
        shutil.copy(tmp_path / "subscribe.key", tmp_path / "clients/subscribe")
        assert reader.receive(PATIENCE)["stream"] == "meanwhile"


def test_a_key_file_is_read_again_only_when_it_has_changed(tmp_path, monkeypatch):
    for name in "abc":
        assert main(["keys", str(tmp_path / name)]) == 0
    keys = {name: read_public_key(tmp_path / f"{name}.key") for name in "abc"}
    spare, reads = (tmp_path / "c.key").rename(tmp_path / "spare"), []
    monkeypatch.setattr(gate, "read_public_key", lambda x: reads.append(x) or read_public_key(x))
    folder = gate._KeyFolder(tmp_path)
    assert [folder.lists(keys[name]) for name in "abcabc"] == [True, True, False] * 2
    assert len(reads) == 2
    spare.replace(tmp_path / "a.key")
    assert [folder.lists(keys[name]) for name in "abc"] == [False, True, True]
