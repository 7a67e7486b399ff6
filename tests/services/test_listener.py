import socket
from contextlib import closing

import pytest

from live import Command
from poletrack import ServiceError, SettingsError
from poletrack.core.settings import Config, load_config
from poletrack_services.runtime.listener import Listener


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "192.0.2.1", "eth0"])
def test_listening_beyond_loopback_needs_keys_or_consent(host):
    address = f"tcp://{host}:1"
    with pytest.raises(SettingsError, match="insecure"):
        load_config(None, ingest=address).check_exposure("ingest")
    load_config(None, ingest=address, insecure=True).check_exposure("ingest")
    load_config(None, ingest=address, key="k", clients="c").check_exposure("ingest")


@pytest.mark.parametrize("flag", ["--publish=tcp://0.0.0.0:*", "--metrics=0.0.0.0:*"])
def test_an_open_address_is_refused_before_any_stage_starts(tmp_path, flag):
    (tmp_path / "in").touch()  # Ingest, the first to start, would fail on this.
    flags = [f"--ingest=ipc://{tmp_path}/in", "--publish=ipc://*", "--metrics=127.0.0.1:*"]
    with Command("run", *flags, flag, cwd=tmp_path) as command:
        assert command.finish() == 2
    assert "open to other machines" in command.log
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_an_ipc_path_is_never_taken_from_a_service_or_a_file(tmp_path):
    config = load_config(None, ingest=f"ipc://{tmp_path}/s")
    with closing(Listener("ingest", config, movable=True)):
        with pytest.raises(ServiceError, match="already in use"):
            Listener("ingest", config, movable=True)
        assert (tmp_path / "s").is_socket()
    (tmp_path / "s").write_text("precious")
    with pytest.raises(ServiceError, match="File exists"):
        Listener("ingest", config, movable=True)
    assert (tmp_path / "s").read_text() == "precious"


def test_only_an_address_that_the_user_did_not_set_gives_way():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        by_default = Config.model_construct(set(), ingest=address)
        with closing(Listener("ingest", by_default, movable=True)) as listener:
            assert listener.address.startswith("tcp://127.0.0.1:")
            assert listener.address != address
        with pytest.raises(ServiceError, match="choose another --ingest"):
            Listener("ingest", load_config(None, ingest=address), movable=True)
