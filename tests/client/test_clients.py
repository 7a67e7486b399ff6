"""What the clients do without a service. tests/services has the rest."""

import subprocess
import sys

import numpy as np
import pytest

from poletrack import InputError, Sender, ServiceError, SettingsError, Subscriber


@pytest.fixture
def nowhere(tmp_path):
    return f"ipc://{tmp_path}/nobody"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"address": "localhost:7550"}, "tcp://HOST:PORT"),
        ({"address": "tcp://127.0.0.1"}, "a host and a port"),
        ({"address": "ipc://" + "x" * 108}, "107 bytes"),
        ({"stream": ""}, "printable"),
        ({"rate": None}, "positive sample rate"),
        ({"rate": float("nan")}, "positive sample rate"),
        ({"start": float("inf")}, "start must be"),
        ({"key": "mine.key_secret"}, "both keys"),
        ({"key": __file__ + "x", "server_key": __file__}, "cannot read the key"),
        ({"key": sys.executable, "server_key": __file__}, "not a key file"),
    ],
)
def test_impossible_options_are_named(nowhere, options, cause):
    with pytest.raises(SettingsError, match=cause):
        Sender(**{"address": nowhere, "stream": "s", "rate": 1} | options)


@pytest.mark.parametrize(
    ("chunk", "options", "cause"),
    [
        (np.zeros((4, 2)), {}, "a chunk has 2 channels, and the stream 's' has 1"),
        (["a"], {}, "real or complex numbers"),
        ([[1], [1, 2]], {}, "flat sequence"),
        ([1j], {}, "began with real samples"),
        ([1.0], {"index": 1}, "from 2, the next sample"),
    ],
)
def test_bad_chunks_are_refused(nowhere, chunk, options, cause):
    with pytest.raises(InputError, match=cause), Sender(nowhere, "s", 1, backlog=1) as sender:  # noqa: PT012
        sender.send([1, 2])
        sender.send(chunk, **options)


def test_a_missing_service_is_an_error_that_leaving_the_context_does_not_hide(nowhere):
    sender = Sender(nowhere, "s", 1, timeout=0.05)
    with pytest.raises(ServiceError, match="no service has answered"):
        sender.send([1.0])
    with pytest.raises(ServiceError, match="poletrack run"):
        sender.close()


def test_a_subscriber_waits_for_its_service(nowhere):
    with Subscriber(nowhere) as subscriber:
        assert subscriber.receive(timeout=0.01) is None
        assert not subscriber.answered
    with pytest.raises(ServiceError, match="closed"):
        subscriber.receive()


def test_the_clients_do_not_load_the_solver():
    program = "import sys; from poletrack import Sender; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
