from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detecting import WINDOW, as_set, blips, detector_for, of_kind, pieces
from poletrack.events import _coincidence

DELAY = 0.1
TOLERANCE = DELAY + 0.75 * WINDOW


def coincidences(streams, /, until=100, **settings):
    """Send each stream whole, and close it before the next is opened."""
    detector = detector_for(*streams, coincidence={"delay": DELAY, **settings})
    events = []
    for name, entries in streams.items():
        events += [detector.push(name, blips(*entries), until), detector.close(name)]
    return of_kind("coincidence", *events)


def scattered(random, count, seconds):
    """Bursts at least a second apart, of any frequency and strength."""
    times = 2 * random.choice(seconds // 2 - 1, count, replace=False) + random.uniform(1, 2, count)
    values = random.uniform((100, 20), (115, 30), (count, 2))
    return list(zip(times, *values.T, strict=True))


def test_two_bursts_that_agree_are_one_coincidence():
    (event,) = coincidences({"b": [(50.1, 101, 30)], "a": [(50, 100, 30)]})
    assert event["stream"] == "a+b"
    assert (event["time"], event["frequency"]) == pytest.approx((50.05, 100.5))
    assert event["snr_db"] == pytest.approx(30 + 10 * np.log10(2))


@pytest.mark.parametrize("other", [(50.01 + TOLERANCE, 100, 30), (50, 110, 30), (50, 100, 15)])
def test_bursts_must_agree_in_time_and_frequency_and_both_be_strong(other):
    assert len(coincidences({"a": [(50, 100, 30)], "b": [other]})) == 0


def test_three_streams_give_each_pair_or_the_triple():
    streams = {name: [(50, 100, 30)] for name in "abc"} | {"d": [(70, 100, 30)]}
    assert sorted(coincidences(streams)["stream"]) == ["a+b", "a+c", "b+c"]
    assert list(coincidences(streams, streams=3)["stream"]) == ["a+b+c"]


def test_a_stream_that_is_silent_or_behind_holds_up_nothing():
    detector = detector_for("a", "b", "silent", coincidence={"delay": DELAY})
    assert list(detector.push("a", blips((50, 100, 30)), 10_000)["kind"]) == ["burst"]
    assert list(detector.push("b", blips((50, 100, 30)), 51)["kind"]) == ["burst", "coincidence"]


def test_without_a_pair_as_loud_the_rate_is_an_upper_limit():
    (event,) = coincidences({"a": [(20, 100, 22), (50, 100, 30)], "b": [(50, 100, 30)]})
    shifts = 50 / (2 * TOLERANCE)
    assert event["is_upper_limit"]
    assert event["false_alarm_rate"] == pytest.approx(1 / (shifts * 50))


@pytest.mark.parametrize("names", ["ab", "abc"])
def test_the_rate_is_that_of_time_shifts_made_one_by_one(names):
    random, seconds = np.random.default_rng(1), 20
    streams = {name: [*scattered(random, 8, 18), (seconds, 107, 24)] for name in names}
    event = coincidences(streams, streams=len(names))[-1]

    loud = [[entry for entry in entries if entry[2] >= 24] for entries in streams.values()]
    groups = np.array(list(product(*loud)))
    times = groups[np.ptp(groups[..., 1], axis=1) <= 1 / WINDOW][..., 0]
    lags = random.uniform(0, seconds, (200_000, 1, len(names)))
    count = sum(
        (np.ptp((times + some) % seconds, axis=2) <= TOLERANCE).sum()
        for some in np.split(lags, 100)
    )
    assert not event["is_upper_limit"]
    assert event["false_alarm_rate"] == pytest.approx(count / (len(lags) * seconds), rel=0.06)


@given(st.integers(0, 2**32))
def test_the_interleaving_of_streams_changes_nothing(seed):
    random = np.random.default_rng(seed)
    streams = {name: scattered(random, 45, 98) for name in "abc"}
    expected = coincidences(streams)

    detector = detector_for(*streams, coincidence={"delay": DELAY})
    cuts = [*np.sort(random.uniform(0, 100, 19)), 100]
    feeds = {name: pieces(blips(*entries), cuts) for name, entries in streams.items()}
    events = [detector.push(name, *next(feeds[name])) for name in random.permutation([*"abc"] * 20)]
    assert len(expected)
    assert as_set(of_kind("coincidence", *events, *map(detector.close, "abc"))) == as_set(expected)


def test_only_the_latest_bursts_are_kept(monkeypatch):
    monkeypatch.setattr(_coincidence, "MOST_BURSTS", 10)
    streams = {"a": [(t, 100, 30) for t in range(2, 90, 2)], "b": [(2, 100, 30), (88, 100, 30)]}
    assert coincidences(streams)["time"] == [88]


def test_a_stream_with_a_plus_in_its_name_stays_one_stream():
    detector = detector_for("a+b", "c", coincidence={"delay": "10ms"})
    for name in ("a+b", "c"):
        detector.push(name, blips((50, 100, 30)), 60)
    assert [list(one.streams) for one in detector.coincidences] == [["a+b", "c"]]
