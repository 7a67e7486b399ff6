"""No QoS 1 sample is lost to a break, and a loss that can be known is a gap."""

import json
import shutil
import subprocess
import urllib.error
from contextlib import ExitStack
from itertools import islice

import numpy as np
import pytest
from paho.mqtt import publish

from live import (
    RATE,
    Forwarder,
    Service,
    assert_same,
    broker,
    free_port,
    offline,
    read_until,
    rows,
    toml,
    tone,
)
from poletrack import SettingsError, Subscriber
from poletrack.core.settings import MqttSource


def source(port, stream="m", **settings):
    return toml("mqtt", stream=stream, rate=RATE, broker=f"127.0.0.1:{port}", topic="t", **settings)


def post(port, samples, size=128, qos=1):
    """As bare lists, which have no index to show a loss or a repeat."""
    parts = (samples[k : k + size].tolist() for k in range(0, len(samples), size))
    publish.multiple([("t", json.dumps(part), qos) for part in parts], "127.0.0.1", port)


@pytest.mark.long
def test_a_stream_is_whole_after_a_dropped_connection_a_stop_and_a_crash(tmp_path):
    samples = tone(899)
    parts, expected = iter(np.split(samples, 6)), offline("m", samples)
    with broker(tmp_path) as port, Forwarder(port) as network, ExitStack() as stack:
        service = stack.enter_context(Service(tmp_path, source(network.port, backlog="20s")))
        service.wait_for_metric("poletrack_source_up m", lambda up: up == 1)
        post(port, next(parts))
        network.target = None
        network.cut()
        post(port, next(parts))
        service.wait_for_metric("poletrack_source_up m", lambda up: up == 0)
        network.target = port
        read_until(service, "m", 25)
        for end in (Service.stop, Service.kill):
            post(port, next(parts))
            end(service)
            post(port, next(parts))
            service = stack.enter_context(Service(tmp_path, source(network.port, backlog="1s")))
        messages = read_until(service, "m", expected["time"][-1])
        assert service.stop() == 0
    assert_same(rows(messages), expected)
    assert {message["type"] for message in messages} == {"start", "tracks"}

    with Service(tmp_path) as service:  # The source has left the config.
        assert service.replay("m")[-1]["complete"]


def test_each_loss_that_can_be_known_is_a_gap(tmp_path):
    port, settings = free_port(), "allow_anonymous true\nmax_queued_messages 60"
    with Forwarder(port) as network, Service(tmp_path, source(network.port)) as service:

        def heard(count):
            service.wait_for_metric("poletrack_samples_total", lambda n: n == 128 * count)

        def while_away(act, subscriptions):
            network.target = None
            network.cut()
            act()
            network.target = port
            service.wait_for("subscribed", subscriptions)

        with broker(tmp_path, settings, port):
            service.wait_for("subscribed")
            post(port, tone(9))
            publish.single("t", "[0.1, 0.", 1, hostname="127.0.0.1", port=port)
            post(port, tone(9), qos=0)
            heard(20)
            while_away(lambda: post(port, tone(9), qos=0), 2)
            post(port, tone(9), qos=0)
            heard(30)
            while_away(lambda: post(port, tone(99)), 3)  # The broker's queue overflows.
            heard(90)
            post(port, tone(9))
            heard(100)
        with broker(tmp_path, settings, port):  # It has forgotten the session.
            service.wait_for("subscribed", 4)
            post(port, tone(9))
            heard(110)
        service.wait_for_metric("poletrack_gaps_total missing", lambda n: n >= 4)
        with Subscriber(service.publish, "m", replay=True) as reader:
            gaps = list(islice((x for x in reader if x["type"] == "gap"), 4))
    lost = np.cumsum([0] + [gap["stop"] - gap["start"] for gap in gaps])
    assert [(gap["start"] - before) / 128 for gap, before in zip(gaps, lost, strict=False)] == [
        10,
        20,
        90,
        100,
    ]
    assert not any("filled" in gap for gap in gaps)


def test_a_wrong_password_or_certificate_is_named_and_unhealthy(tmp_path):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("needs openssl and mosquitto")
    for command in (
        "mosquitto_passwd -b -c passwords plant secret",
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem"
        " -out cert.pem -subj /CN=broker -addext subjectAltName=IP:127.0.0.1",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "right").write_text("secret\n")
    (tmp_path / "wrong").write_text("guess\n")
    files = {"password_file": "passwords", "certfile": "cert.pem", "keyfile": "key.pem"}
    with broker(tmp_path, "".join(f"{k} {tmp_path / v}\n" for k, v in files.items())) as port:
        login = {"username": "plant", "password_file": "right"}
        config = source(port, "good", **login, ca_file="cert.pem")
        config += source(port, "guess", **login | {"password_file": "wrong"}, ca_file="cert.pem")
        config += source(port, "untrusted", **login, tls=True) + source(port, "plain", **login)
        with Service(tmp_path, config) as service:
            assert "'password_file'" in service.wait_for("for 'guess'")
            assert "'ca_file'" in service.wait_for("for 'untrusted'")
            assert "'tls'" in service.wait_for("for 'plain'")
            service.wait_for_metric("poletrack_source_up good", lambda up: up == 1)
            service.wait_for_metric("poletrack_workers", lambda count: count == 1)
            service.wait_for_metric("poletrack_healthy", lambda healthy: not healthy)
            assert not any(
                service.metrics()[f"poletrack_source_up {x}"] for x in ("guess", "plain")
            )
            with pytest.raises(urllib.error.HTTPError) as health:
                service.get("/health")
            with health.value as answer:
                assert "the source of 'guess' fails" in answer.read().decode()


def test_a_device_that_boots_with_the_same_samples_is_no_repeat(tmp_path):
    with broker(tmp_path) as port, Service(tmp_path, source(port)) as service:
        service.wait_for("subscribed")
        indices = [*range(30), 28, 0]
        messages = [("t", json.dumps({"index": k, "samples": [0]}), 1) for k in indices]
        publish.multiple(messages, "127.0.0.1", port)
        service.wait_for_metric("poletrack_samples_total", lambda count: count == 31)
        assert service.log.count("has restarted") == 1


def test_a_fleet_shares_one_connection_across_a_restart_and_a_changed_topic_leaves_nothing(
    tmp_path,
):
    sensors = {f"site{k % 3}/{k}": tone(7, seed=k) for k in range(30)}

    def config(topic):
        fleet = toml("mqtt", stream="f", rate=RATE, broker=f"127.0.0.1:{port}", topic="plant/+/x/#")
        return fleet + source(port, client_id="ours").replace('"t"', f'"{topic}"')

    def post_all(part):
        messages = [
            (f"plant/{name.replace('/', '/x/')}", json.dumps(samples[part].tolist()), 1)
            for name, samples in sensors.items()
        ]
        publish.multiple(messages, "127.0.0.1", port)

    with broker(tmp_path) as port:
        with Service(tmp_path, config("t") + source(port, "beside")) as service:
            service.wait_for("subscribed", 3)
            post_all(slice(500))
            service.wait_for_metric("poletrack_samples_total", lambda count: count == 30 * 500)
            (stage,) = service.stages("sources")
            assert (
                sum(x.raddr and x.raddr.port == port for x in stage.net_connections() if x.raddr)
                == 2
            )
            assert service.stop() == 0
        post_all(slice(500, None))
        post(port, tone(20, seed=98))  # The broker keeps these of the old topic for us.
        with Service(tmp_path, config("new")) as service:
            service.wait_for("subscribed", 2)
            publish.single("new", json.dumps(tone(7).tolist()), 1, hostname="127.0.0.1", port=port)
            for name, samples in {
                **{f"f/{k}": x for k, x in sensors.items()},
                "m": tone(7),
            }.items():
                expected = offline(name, samples)
                assert_same(rows(read_until(service, name, expected["time"][-1])), expected)


@pytest.mark.parametrize(
    ("topic", "heard", "stream"),
    [
        ("a/+/c", "a/b/c", "s/b"),
        ("a/#", "a/b/c", "s/b/c"),
        ("a/#", "a", "s"),
        ("a/+", "a/b/c", None),
        ("a/b", "a/c", None),
        ("+/b/#", "a", None),
    ],
)
def test_a_stream_is_named_after_the_levels_that_match(topic, heard, stream):
    assert MqttSource(stream="s", rate=1, broker="h:1", topic=topic).stream_at(heard) == stream


@pytest.mark.parametrize("topic", ["a/#/b", "a+", "a/b#", ""])
def test_a_wildcard_must_be_a_whole_level(topic):
    with pytest.raises(SettingsError, match="a whole level"):
        MqttSource.checked({"stream": "s", "rate": 1, "broker": "h:1", "topic": topic})
