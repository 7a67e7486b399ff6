"""History out of the archive: by `export`, by SQL, and from an archive of the first release."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import poletrack
from live import RATE, Service, assert_same, of_type, offline, rows, tone
from poletrack import InputError, SettingsError
from poletrack_services.cli import main
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.space import Space

NOON = 1_772_366_400  # 2026-03-01 12:00 UTC
NAME = "x'); DROP TABLE rows; --"


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    with Service(folder) as service:
        service.send(NAME, np.concatenate([tone(60), np.ones(6000)]), start=NOON)
        service.send("other", tone(5))
        yield folder / "poletrack.sqlite"


@pytest.fixture
def released(tmp_path):
    """A bell at 50 Hz, damped by 3/s and struck every 2 s, whose stream was open after 30 s."""
    with closing(sqlite3.connect(tmp_path / "poletrack.sqlite")) as db:
        db.executescript((Path(__file__).parents[1] / "released/97aa54a/archive.sql").read_text())
    return tmp_path / "poletrack.sqlite"


def test_export_and_sql_select_by_stream_time_and_frequency(archive):
    every = offline(NAME, np.concatenate([tone(60), np.ones(6000)]), start=NOON)
    assert_same(poletrack.export(archive, stream=NAME).rows, every)
    span, band = ("2026-03-01T12:00:02", NOON + 20), (100, 120)
    found, events = poletrack.export(archive, stream=NAME, span=span, band=band)
    assert_same(found, every[(every["time"] >= NOON + 2) & (abs(every["frequency"] - 110) <= 10)])
    assert "silent" in events["kind"]
    with closing(sqlite3.connect(archive)) as db:
        query = "SELECT time, damping FROM rows WHERE stream = ? AND time >= ?"
        query += " AND frequency BETWEEN ? AND ?"
        assert (
            db.execute(query, (NAME, NOON + 2, *band)).fetchall()
            == found[["time", "damping"]].tolist()
        )
        assert db.execute("SELECT change FROM events WHERE kind = 'silent'").fetchall() == [
            ("flat",)
        ]


def test_the_command_writes_the_tables_of_analyze(archive, tmp_path, capsys):
    np.save(tmp_path / "other.npy", tone(5))
    assert main(["analyze", str(tmp_path / "other.npy"), "--rate=1000", "--window=256"]) == 0
    expected = capsys.readouterr().out
    events = tmp_path / "events.csv"
    assert main(["export", str(archive), "--stream", "other", "--events", str(events)]) == 0
    assert capsys.readouterr().out == expected
    assert events.read_text().count("\n") == 1


def test_what_cannot_be_exported_is_refused(archive, tmp_path):
    (tmp_path / "text").write_text("no database\n" * 100)
    for path, options, cause in [
        (tmp_path / "missing", {}, "there is no archive"),
        (tmp_path / "text", {}, "as a poletrack archive"),
        (archive, {"stream": "another"}, "has no stream 'another'"),
        (archive, {"span": ("noon", 5)}, "dates such as"),
    ]:
        with pytest.raises((InputError, SettingsError), match=cause):
            poletrack.export(path, **options)


def test_a_released_archive_opens_whole_with_its_baseline(released, tmp_path):
    with closing(sqlite3.connect(released)) as db:
        messages = db.execute("SELECT * FROM messages").fetchall()
    before = poletrack.export(released)
    assert np.median(before.rows["damping"]) == pytest.approx(3, rel=0.05)
    assert set(before.events["kind"]) == {"burst"}
    since = np.arange(12_000) / RATE % 2
    bell = np.exp(-5 * since) * np.sin(100 * np.pi * since)
    with Service(tmp_path, baseline="20s") as service:
        service.send(
            "bell", bell + 0.01 * np.random.default_rng(1).standard_normal(len(bell)), start=31
        )
        published = service.replay("bell")
    assert_same(rows(published)[: len(before.rows)], before.rows)
    (shift,) = (event for event in of_type("event", published) if event["kind"] == "shift")
    assert (shift["baseline_damping"], shift["damping"]) == pytest.approx((3, 5), rel=0.05)
    with closing(sqlite3.connect(released)) as db:
        assert db.execute("SELECT * FROM messages").fetchall()[: len(messages)] == messages
        assert db.execute("SELECT count(*) FROM rows").fetchone() == (len(rows(published)),)


def test_a_migration_without_room_costs_no_message(released, tmp_path):
    before = poletrack.export(shutil.copy(released, tmp_path / "copy"))
    with closing(Archive(released, most_bytes=1000)) as archive:
        assert archive.db.execute("SELECT count(*) FROM rows").fetchone() == (0,)
    assert_same(poletrack.export(released).rows, before.rows)
    assert len(poletrack.export(released).events) == len(before.events)


def test_a_migration_on_a_full_disk_costs_no_message_either(released, tmp_path, monkeypatch):
    before = poletrack.export(shutil.copy(released, tmp_path / "copy"))
    monkeypatch.setattr(Space, "_free", lambda _: 5_000_000)
    with closing(Archive(released)) as archive:
        assert archive.db.execute("SELECT count(*) FROM rows").fetchone() == (0,)
    assert_same(poletrack.export(released).rows, before.rows)


@pytest.mark.parametrize("has_crashed", [False, True])
def test_a_user_who_may_only_read_can_export(released, has_crashed):
    expected = len(poletrack.export(released).rows)
    with TemporaryDirectory() as folder:
        with closing(Archive(released)):
            for suffix in ("", "-wal") if has_crashed else ():
                shutil.copy(f"{released}{suffix}", folder)
        path = Path(folder, released.name) if has_crashed else shutil.copy(released, folder)
        Path(folder).chmod(0o555)
        script = (
            "import os, sys; from poletrack import export; os.getuid() or os.setuid(65534); "
            "print(len(export(sys.argv[1]).rows))"
        )
        printed = subprocess.check_output([sys.executable, "-c", script, path])
    assert int(printed) == expected > 0
