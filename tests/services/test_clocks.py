"""Clocks that jump, and samples that come at another rate than they should."""

import time
from contextlib import closing

import pytest

import poletrack
from live import RATE, tone
from poletrack_services.publish.archive import Archive
from poletrack_services.publish.retention import Retention
from poletrack_services.runtime.pace import Pace

START, HOUR, YEAR = 1.8e9, 3600, 365 * 86_400


class Machine:
    """A machine's two clocks, which move only when told to."""

    def __init__(self, monkeypatch):
        self.seconds = self.error = 0
        monkeypatch.setattr(time, "monotonic", lambda: self.seconds)
        monkeypatch.setattr(time, "time", lambda: START + self.seconds + self.error)

    def run(self, archive, minutes, error=0):
        """Store a message a minute, with its true time in it, and keep those of two hours."""
        self.error = error
        for _ in range(minutes):
            archive.append("a", {"type": "gap"}, str(self.seconds).encode())
            archive.commit()
            while Retention(archive, 2 * HOUR).trim():
                pass
            self.seconds += 60


def errors(archive):
    rows = archive.db.execute("SELECT stored, data FROM messages")
    return [round(stored - START - int(true)) for stored, true in rows]


@pytest.mark.parametrize("error", [YEAR, -YEAR])
@pytest.mark.parametrize("before", [1, 30])
def test_a_clock_that_is_a_year_off_for_minutes_costs_no_message(
    tmp_path, monkeypatch, error, before
):
    machine = Machine(monkeypatch)
    with closing(Archive(tmp_path / "a")) as archive:
        for minutes, off in (before, 0), (5, error), (30, 0):
            machine.run(archive, minutes, off)
        assert errors(archive) == [0] * (before + 35)


@pytest.mark.parametrize("error", [YEAR, -YEAR])
def test_nor_does_one_that_is_off_when_the_service_starts(tmp_path, monkeypatch, error):
    machine = Machine(monkeypatch)
    with closing(Archive(tmp_path / "a")) as archive:
        machine.run(archive, 20)
    machine.error = error
    with closing(Archive(tmp_path / "a")) as archive:
        machine.run(archive, 3, error)
        machine.run(archive, 20)
        assert errors(archive) == pytest.approx([0] * 43, abs=60)
        assert errors(archive)[-5:] == [0] * 5


def test_a_clock_that_is_set_after_booting_mends_what_was_stored(tmp_path, monkeypatch):
    machine = Machine(monkeypatch)
    machine.error = -YEAR
    with closing(Archive(tmp_path / "a")) as archive:
        machine.run(archive, 3, -YEAR)
        machine.run(archive, 15)
        assert errors(archive) == [0] * 18


def test_a_jump_that_lasts_is_believed(tmp_path, monkeypatch):
    machine = Machine(monkeypatch)
    with closing(Archive(tmp_path / "a")) as archive:
        machine.run(archive, 20)
        machine.run(archive, 12, YEAR)
        assert errors(archive) == [YEAR] * 2


@pytest.mark.parametrize(
    ("speeds", "is_wrong"),
    [
        ([0.5] * 20, True),
        ([2] * 20, True),
        ([1.03] * 20, False),
        ([0] * 9 + [4] * 3 + [1] * 8, False),
    ],
    ids=["half", "double", "nearly right", "a pause and a rush"],
)
def test_the_pace_of_samples_is_judged_only_when_it_is_steady(speeds, is_wrong):
    pace, count, warnings = Pace("a", 100), 0, set()
    for second, speed in enumerate(speeds):
        pace.note(second, count)
        count += 100 * speed
        warnings.add(pace.warning.partition(",")[0])
    assert warnings - {""} == ({f"samples at about {100 * speeds[0]:g} Hz"} if is_wrong else set())


def test_a_dated_stream_at_half_its_rate_gets_a_warning(service, name):
    def warning():
        return next(
            (x["warning"] for x in poletrack.status(service.publish) if x["stream"] == name), ""
        )

    began, sent, samples = time.time(), 0, tone(500)
    with service.sender(name, start=began) as sender:
        while not warning():
            assert time.time() < began + 60
            time.sleep(0.2)  # This is the sensor's own pace.
            sender.send(samples[sent : (sent := int((time.time() - began) * RATE / 2))])
        assert "where its rate is given as 1000 Hz" in warning()
    assert float(
        service.wait_for(f"{name!r} has samples").split("about ")[1].split()[0]
    ) == pytest.approx(500, rel=0.1)
