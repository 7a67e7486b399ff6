"""A service of this release goes on from all that release 2bee4e4 stored."""

import shutil
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import poletrack
from live import broker, of_type, read_until, rows
from poletrack.core.settings import MqttSource
from poletrack.core.tables import EVENT
from poletrack_services.sources.spool import Spool
from released import plant

STORED = Path(__file__).parents[1] / "released" / "2bee4e4" / "stored.zip"


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("upgrade")
    shutil.unpack_archive(STORED, folder)
    (source,) = tomllib.loads((folder / "service.toml").read_text())["mqtt"]
    with broker(folder) as port:
        # A spool is named after its source, whose broker now has another port.
        spools = folder / "poletrack.sqlite-mqtt"
        moved = source | {"broker": f"127.0.0.1:{port}"}
        old, new = (Spool.path_of(MqttSource(**one), spools) for one in (source, moved))
        old.rename(new)
        with plant.service(folder, port) as service:
            service.wait_for("subscribed")
            yield service, port, folder
            assert service.stop() == 0
    assert "anew" not in service.log
    assert "again" not in service.log


def events(service, kind):
    return [x for x in of_type("event", service.replay("bell")) if x["kind"] == kind]


def test_an_alarm_still_stands(upgraded):
    (stuck,) = (x for x in poletrack.status(upgraded[0].publish) if x["stream"] == "stuck")
    assert [(alarm["kind"], alarm["change"]) for alarm in stuck["alarms"]] == [("silent", "flat")]


def test_the_table_of_events_has_gained_its_new_columns(upgraded):
    with closing(sqlite3.connect(upgraded[2] / "poletrack.sqlite")) as db:
        query = db.execute("SELECT * FROM events")
        assert [column[0] for column in query.description] == ["number", *EVENT.names]
        assert "silent" in {event[1] for event in query}


def test_a_baseline_raises_its_shift(upgraded):
    plant.send(upgraded[0], "bell", plant.bell(12, 5), start=31)
    (shift,) = events(upgraded[0], "shift")
    assert (shift["baseline_damping"], shift["damping"]) == pytest.approx((3, 5), rel=0.05)


def test_a_waiting_burst_meets_its_partner(upgraded):
    plant.send(upgraded[0], "geophone b", plant.geophone(2))
    (coincidence,) = events(upgraded[0], "coincidence")
    assert coincidence["streams"] == ["geophone a", "geophone b"]
    assert coincidence["time"] == pytest.approx(6, abs=0.2)


def test_an_mqtt_stream_goes_on_from_its_spool_in_the_same_track(upgraded):
    service, port, _ = upgraded
    expected = poletrack.analyze(plant.pump(), plant.RATE, window=plant.WINDOW, hop=plant.HOP)
    plant.post_pump(port, plant.SEEN, 2 * plant.SEEN)
    messages = read_until(service, "pump", expected["time"][-1])
    assert of_type("gap", messages) == []
    found, expected = (x[x["amplitude"] > 0.5] for x in (rows(messages), expected))
    assert set(found["track"]) == {0}
    np.testing.assert_array_equal(found["time"], expected["time"])
    np.testing.assert_allclose(found["frequency"], 30, atol=0.05)
