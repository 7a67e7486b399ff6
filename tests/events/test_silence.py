"""Sensors that stop, go flat or lose their modes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import poletrack
from detecting import RATE, ROOT, noise
from piping import pulses
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.stream.conditioning import Liveness


def silences(samples, rate=RATE, **settings):
    events = poletrack.track(samples, rate, **settings).events
    events = events[np.isin(events["kind"], ["silent", "resumed"])]
    return [
        (kind, change, round(time)) for kind, change, time in events[["kind", "change", "time"]]
    ]


@pytest.mark.parametrize(("value", "change"), [(np.nan, "no_samples"), (0, "flat"), (4.0, "flat")])
def test_a_long_silence_is_reported_once_and_a_short_one_is_not(value, change):
    samples = noise(40)
    samples[2000:5000] = samples[10_000:30_000] = value
    assert silences(samples) == [("silent", change, 15), ("resumed", change, 30)]


@pytest.mark.parametrize(("level", "change"), [(0.02, "no_modes"), (0, "flat")])
def test_a_pipe_that_no_longer_rings_is_silent_for_one_cause(level, change):
    pause = 60 + level * np.random.default_rng(0).standard_normal(6000)
    head = np.concatenate([pulses((12, 0)), pause, pulses((2, 0))])
    (_, first, lost), (_, second, back) = silences(head, 10, config=ROOT / "configs/pipe-leak.toml")
    assert first == second == change
    assert 720 < lost < 720 + 240
    assert back == pytest.approx(1320, abs=10)


@given(st.lists(st.integers(0, 400), max_size=30))
def test_silences_do_not_depend_on_the_chunks(cuts):
    samples = np.arange(400.0)
    samples[20:100], samples[150:190], samples[200:260], samples[300:] = 1, np.nan, np.nan, 2
    samples[50:55] = np.nan
    liveness = Liveness(Plan(Stream("a", 1.0), Analysis(window=16, hop=8)))
    liveness._patience, edges = 50, [0, *sorted(cuts)]
    parts = zip(np.split(samples, edges[1:]), edges, strict=True)
    assert [tuple(one) for part in parts for one in liveness.push(*part)] == [
        ("flat", 20, 74, False),
        ("flat", 20, 100, True),
        ("no_samples", 200, 250, False),
        ("no_samples", 200, 260, True),
        ("flat", 300, 349, False),
    ]
