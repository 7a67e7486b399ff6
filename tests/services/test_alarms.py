"""Alarms reach the log, the metrics, `status`, `subscribe`, a webhook and a broker."""

import json
import queue
import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

import poletrack
from live import PATIENCE, Command, Peer, Service, broker, of_type, tone
from poletrack.core.settings import Notify, load_config
from poletrack_services.cli import main
from poletrack_services.runtime.checks import check_reload
from poletrack_services.runtime.targets import open_target

FLAT = np.concatenate([tone(8), np.full(6000, 4.0)])


@contextmanager
def webhook(listener, *failures):
    """Serve on the bound socket. The first requests get the statuses `failures`."""
    statuses, bodies = list(failures), queue.Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not (has_failed := bool(statuses)):
                bodies.put(body | {"login": self.headers["Authorization"]})
            self.send_response(statuses.pop() if statuses else 204)
            self.send_header("Location", "/elsewhere")
            self.send_header("Retry-After", "1")
            self.end_headers()
            self.wfile.write(f"no such hook: {self.path}".encode() * has_failed)

        def log_message(self, *_):
            pass

    server = HTTPServer(listener.getsockname(), Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    server.server_activate()
    threading.Thread(target=server.serve_forever, args=[0.05]).start()
    try:
        yield lambda: bodies.get(timeout=PATIENCE)
    finally:
        server.shutdown()


def test_a_flat_sensor_reaches_a_webhook_that_was_down_across_a_restart(tmp_path, capsys):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        config = f"[[notify]]\nurl = 'http://me:secret@127.0.0.1:{listener.getsockname()[1]}/key'"
        with Service(tmp_path, config) as service:
            service.send("pump", FLAT)
            service.wait_for("silent in 'pump': the samples have stopped changing")
            service.wait_for("cannot notify")
            assert service.stop() == 0
            assert "secret" not in service.log
        with Service(tmp_path, config) as service, webhook(listener, 500, 429) as receive:
            first = receive()
            assert "429 Too Many Requests" in service.wait_for("asks for a pause of 1 s")
            assert service.metrics()["poletrack_alarm flat silent pump"] == 1
            assert main(["status", "--from", service.publish]) == 0
            service.send("pump", tone(8), append=True)
            second = receive()
            service.wait_for_metric("poletrack_unsent_alarms", lambda count: count == 0)
            assert not [name for name in service.metrics() if name.startswith("poletrack_alarm")]
    assert [(x["kind"], x["change"]) for x in (first, second)] == [
        ("silent", "flat"),
        ("resumed", "flat"),
    ]
    assert (first["frequency"], first["login"]) == (None, "Basic bWU6c2VjcmV0")
    line = capsys.readouterr().out.splitlines()[1].split("  ")
    assert [cell.strip() for cell in line if cell] == [
        "pump",
        "ended",
        "7.040 s",
        "1000 Hz, window 256, hop 128",
        "none",
        "silent: the samples have stopped changing (at 6.151 s)",
    ]


def test_a_refused_alarm_holds_up_no_other_and_acknowledging_takes_an_alarm_down(tmp_path, capsys):
    def stream(name):
        return next(one for one in poletrack.status(service.publish) if one["stream"] == name)

    with socket.socket() as plain, socket.socket() as chat:
        for listener in (plain, chat):
            listener.bind(("127.0.0.1", 0))
        (tmp_path / "url").write_text(f"json://127.0.0.1:{chat.getsockname()[1]}/t0ken\n")
        config = f"[[notify]]\nurl = 'http://127.0.0.1:{plain.getsockname()[1]}/t0ken'\n"
        config += "[[notify]]\nurl_file = 'url'"
        with webhook(plain, 400) as receive, webhook(chat, 400) as receive_chat:
            with Service(tmp_path, config) as service:
                service.send("old", FLAT)
                service.send("pump", FLAT)
                assert receive()["stream"] == "pump"
                assert receive_chat()["message"] == "pump: the samples have stopped changing"
                service.wait_for_metric("poletrack_refused_alarms", lambda count: count == 2)
                reasons = sorted(one["reason"] for one in stream("old")["refused"])
                assert reasons[0].endswith("400 Bad Request no such hook: /…")
                assert poletrack.acknowledge(service.publish, "old", "leak") == 0
                assert main(["acknowledge", "--from", service.publish, "--stream", "old"]) == 0
                assert main(["acknowledge", "--from", service.publish, "--stream", "odd"]) == 2
                assert "there is no stream 'odd'" in capsys.readouterr().err
                assert "t0ken" not in service.log + str(reasons)
            with Service(tmp_path, config) as service:
                assert (stream("old")["alarms"], stream("old")["refused"]) == ([], [])
                alarms = [name for name in service.metrics() if name.startswith("poletrack_alarm")]
                assert alarms == ["poletrack_alarm flat silent pump"]
                service.send("old", FLAT, append=True)
                assert [alarm["change"] for alarm in stream("old")["alarms"]] == ["flat"]


def test_an_alarm_that_the_brokers_access_list_denies_has_not_arrived(tmp_path):
    (tmp_path / "acl").write_text("topic readwrite allowed\n")
    with broker(tmp_path, f"allow_anonymous true\nacl_file {tmp_path / 'acl'}") as port:
        allowed, denied = (
            open_target(Notify(broker=f"127.0.0.1:{port}", topic=x)) for x in ("allowed", "denied")
        )
        allowed.deliver(b"{}")
        with pytest.raises(OSError, match="Not authorized"):
            denied.deliver(b"{}")


@pytest.mark.parametrize(
    "table",
    [
        "[[notify]]\nurl = 'https://me:s3cret@host/hook'\ntopic = 'a'",
        "[[notify]]\nurl = 'https://host:s3cret/hook'",
        "[[notify]]\nurl = 'htps//host/s3cret'",
        "[[notify]]\nurl = 'nowhere://s3cret'",
        "[[notify]]\nurl = 'https://host/s3cret'\nkinds = ['lake']",
        "[notify]\nurl = 'https://host/s3cret'",
        "notify = 'https://host/s3cret'",
        "[[mqtt]]\nstream = 'a'\nrate = 1\ntopic = 't'\nbroker = 'me:s3cret@host:1'",
    ],
)
def test_a_mistake_in_the_config_shows_no_secret(tmp_path, table):
    (tmp_path / "config.toml").write_text(table)
    with pytest.raises(poletrack.SettingsError) as refusal:
        check_reload(load_config(tmp_path / "config.toml", archive=tmp_path / "none"))
    assert "s3cret" not in str(refusal.value)


def test_an_alarm_reaches_a_broker_and_subscribe_shows_and_writes_it_at_once(tmp_path):
    mqtt = pytest.importorskip("paho.mqtt.client")
    with broker(tmp_path) as port:
        heard, client = queue.Queue(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_subscribe = client.on_message = lambda *event: heard.put(event[2])
        client.connect("127.0.0.1", port)
        client.subscribe("plant/alarms", qos=1)
        client.loop_start()
        heard.get(timeout=PATIENCE)
        config = f"[[notify]]\nbroker = '127.0.0.1:{port}'\ntopic = 'plant/alarms'"
        with Service(tmp_path, config) as service:
            flags = ["--replay", "-o", tmp_path / "rows.csv", "--events", tmp_path / "events.csv"]
            with Command("subscribe", "--from", service.publish, *flags) as subscriber:
                service.send("pump", FLAT)
                subscriber.wait_for("silent in pump at 6.15")
                assert "\nsilent,pump," in (tmp_path / "events.csv").read_text()
            assert json.loads(heard.get(timeout=PATIENCE).payload)["kind"] == "silent"
        client.disconnect()
        client.loop_stop()


def test_a_sender_that_stalls_or_vanishes_is_silent_and_one_that_ends_is_not(service, new_name):
    stalling, vanishing, ending = new_name(), new_name(), new_name()
    service.send(ending, tone(2))
    with pytest.raises(KeyError), service.sender(vanishing) as sender:  # noqa: PT012
        sender.send(tone(2))
        raise KeyError
    with service.sender(stalling) as sender:
        sender.send(tone(2))
        service.wait_for(f"silent in {stalling!r}")
        states = {one["stream"]: one["state"] for one in poletrack.status(service.publish)}
        sender.send(tone(2))
    assert [states[name] for name in (stalling, vanishing, ending)] == [
        "silent",
        "broke off",
        "ended",
    ]
    kinds = [
        [x["kind"] for x in of_type("event", service.replay(name))]
        for name in states
        if name in (stalling, vanishing, ending)
    ]
    assert sorted(kinds) == [[], ["silent"], ["silent", "resumed"]]


def test_a_wrong_clock_can_be_mended(service, name):
    now = time.time()
    service.send(name, tone(2), start=1000 * now)
    with pytest.raises(poletrack.PoletrackError, match="--reset-clock"):
        service.send(name, tone(2), start=now)
    service.send(name, tone(2), start=now, reset_clock=True)
    (stream,) = (one for one in poletrack.status(service.publish) if one["stream"] == name)
    assert (stream["dated"], stream["last_sample"] - now) == (True, pytest.approx(0.384, abs=0.01))


def test_after_a_restart_each_stream_is_awaited_for_as_long_as_it_may_pause(tmp_path):
    source = (
        f"[[gnuradio]]\nstream = 'mute'\nrate = 9.0\ntags = false\naddress = 'ipc://{tmp_path}/x'"
    )
    with Service(tmp_path) as service, Peer(service.ingest) as peer:
        for name, rate in (("quick", 10_000), ("logger", 1)):
            peer.say("open", stream=name, token=name, rate=rate)
            assert peer.hear()["type"] == "opened"
            peer.say("samples", tone(1).tobytes(), stream=name, index=0, dtype="<f8")
        service.wait_for_metric("poletrack_windows_total", lambda count: count == 2)
        assert service.stop() == 0
    with Service(tmp_path, f"abandon_after = '0.5s'\n{source}") as service:
        service.wait_for("silent in", count=2)
        streams = poletrack.status(service.publish)
    assert {one["stream"]: len(one["alarms"]) for one in streams} == {
        "logger": 0,
        "mute": 1,
        "quick": 1,
    }
