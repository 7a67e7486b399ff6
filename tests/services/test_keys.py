"""With keys, only listed clients get in."""

import shutil
import stat

import pytest

from live import RATE, Peer, Service, assert_same, offline, rows, tone
from poletrack import Sender, ServiceError, SettingsError, Subscriber
from poletrack.protocol import Connection
from poletrack_services import solve
from poletrack_services.cli import main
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
