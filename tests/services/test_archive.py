import sqlite3
import time
from contextlib import closing

import msgpack
import pytest

from live import Service, of_type, tone
from poletrack import InputError, ServiceError
from poletrack_services.publish.archive import Archive, StreamRecord
from poletrack_services.publish.retention import Retention


def fill(archive, count, topic="a", size=0):
    for _ in range(count):
        archive.append(topic, {"type": "gap"}, bytes(size))
    archive.commit()


def trim(archive, age=None):
    while Retention(archive, age).trim():
        pass


def numbers(page):
    return [msgpack.unpackb(header)["number"] for header in page.frames[::2]]


def test_a_stream_is_read_with_the_messages_that_concern_all(tmp_path):
    with closing(Archive(tmp_path / "a")) as archive:
        for topic in ("ch1", "ch10", "", "ch1", "ch10"):
            fill(archive, 1, topic)
        page = archive.read(0, "ch1")
        assert (numbers(page), page.last) == ([1, 3, 4], 5)
        assert numbers(archive.read(3, None)) == [4, 5]


def test_what_is_not_committed_is_not_numbered(tmp_path):
    with closing(Archive(tmp_path / "a")) as archive:
        fill(archive, 2)
        archive.append("a", {"type": "end"})
    with closing(Archive(tmp_path / "a")) as again:
        assert (again.id, again.head) == (archive.id, 2)


def test_retention_by_size_keeps_the_newest_and_shrinks_the_file(tmp_path):
    with closing(Archive(tmp_path / "a", 1_000_000)) as archive:
        fill(archive, 3000, size=1000)
        trim(archive)
        assert 400_000 < archive.size <= 500_000  # The rest is for the log and the reserve.
        assert numbers(archive.read(0, None)) == list(range(archive.expired + 1, 3001))
    assert (tmp_path / "a").stat().st_size < 550_000


def test_the_names_of_past_streams_do_not_crowd_out_the_messages(tmp_path):
    with closing(Archive(tmp_path / "a", 1_750_000)) as archive:
        for k in range(2000):
            status = "ended" if k else "open"
            archive.save_stream(StreamRecord(f"s{k}", "t", "i", status, 1, 0, False))
            archive.save_baseline(f"s{k}", bytes(1000))
            fill(archive, 3, f"s{k}", size=100)
        trim(archive)
        assert archive.size <= 1_010_000
        assert archive.head - archive.expired > 300
        assert [bool(archive.stream(name)) for name in ("s0", "s1", "s1999")] == [True, False, True]


def test_retention_by_age_and_numbers_carry_on_from_an_empty_archive(tmp_path, monkeypatch):
    passed, now, ticks = 0, time.time(), time.monotonic
    monkeypatch.setattr(time, "time", lambda: now + passed)
    monkeypatch.setattr(time, "monotonic", lambda: ticks() + passed)
    with closing(Archive(tmp_path / "a")) as archive:
        for hour in range(4):
            passed = 3600 * hour
            fill(archive, 10)
        trim(archive, 5400)
        assert numbers(archive.read(0, None)) == list(range(21, 41))
        passed = 1e6
        trim(archive, 5400)
    with closing(Archive(tmp_path / "a")) as archive:
        fill(archive, 1)
        assert numbers(archive.read(0, None)) == [41]


def test_a_subscriber_is_told_what_has_expired(tmp_path):
    with Service(tmp_path, "retain_age = '10ms'") as service:
        service.send("s", tone(1))
        while of_type("end", messages := service.replay("s")):
            pass
    assert messages == [{"type": "expired", "count": 3}]


def test_other_files_are_refused_and_left_alone(tmp_path):
    (tmp_path / "text").write_text("not a database\n" * 100)
    with closing(sqlite3.connect(tmp_path / "other")) as other:
        other.execute("CREATE TABLE theirs (x)")
    Archive(tmp_path / "newer").close()
    with closing(sqlite3.connect(tmp_path / "newer")) as newer:
        newer.execute("PRAGMA user_version = 4")
    for name, cause in [
        ("text", "not a poletrack"),
        ("other", "not a pole"),
        ("newer", "version 4"),
    ]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match=cause):
            Archive(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    with pytest.raises(ServiceError, match="No such file"):
        Archive(tmp_path / "missing" / "a")


def test_two_services_cannot_share_an_archive(tmp_path):
    with closing(Archive(tmp_path / "a")), pytest.raises(ServiceError, match="another service"):
        Archive(tmp_path / "a")
