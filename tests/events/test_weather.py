"""Alarms through temperature, wind and rotors. Most replay rows, to cover weeks in a moment."""

import numpy as np
import pytest
from benchmarks._weather import (
    CONFIGS,
    SHAPES,
    STEP,
    STEPS_A_DAY,
    as_rows,
    bridge_frequencies,
    bridge_samples,
    replay,
    turbine_samples,
    yonghe_rows,
)

import poletrack
from detecting import as_set

DAY, HOUR = 86_400, 3600


def bridge(days, swing=0.05, seed=0, falls=(0, 0, 0), over=0):
    """The modes begin to lose `falls` after four days, and take `over` days for it."""
    rng = np.random.default_rng(seed)
    frequencies = bridge_frequencies(rng, days, swing)
    age = np.arange(len(frequencies)) - 4 * STEPS_A_DAY + 1
    progress = np.clip(age / max(over * STEPS_A_DAY, 1), 0, 1)
    return as_rows(rng, frequencies * (1 - np.outer(progress, falls)))


@pytest.mark.parametrize("swing", [0.01, 0.05])
def test_a_healthy_month_raises_nothing(swing):
    assert len(replay(bridge(33, swing))) == 0


@pytest.mark.parametrize("mode", range(3))
def test_a_fall_of_a_fifth_of_the_daily_swing_is_one_shift_of_the_right_mode(mode):
    (shift,) = replay(bridge(7, falls=0.01 * (np.arange(3) == mode), seed=mode))
    assert 0 < shift["time"] - 4 * DAY < 4 * HOUR
    assert shift["frequency"] == pytest.approx([1, 1.9, 3.1][mode], rel=0.07)
    assert shift["frequency"] / shift["baseline_frequency"] == pytest.approx(0.99, abs=0.006)


def test_slow_damage_is_not_learnt_and_is_reported_as_it_goes_on():
    times = replay(bridge(9, falls=(0.05, 0, 0), over=10))["time"] / DAY - 4
    assert 0 < times[0] < 2
    assert len(times) > 1


@pytest.mark.parametrize("falls", [(0.15, 0, 0), (0.15, 0.12, 0.18)], ids=["one", "as by heat"])
def test_a_large_fall_on_new_tracks_is_a_change_of_frequency(falls):
    rows = bridge(6, falls=falls)
    rows["track"] += 3 * (rows["time"] > 4 * DAY)
    (shift,) = replay(rows)
    assert shift["change"] == "frequency"
    assert shift["frequency"] / shift["baseline_frequency"] == pytest.approx(0.85, abs=0.06)


def test_a_peak_of_another_shape_is_new_though_a_mode_near_it_has_gone():
    rows = bridge(5, falls=(0.1, 0, 0))
    shapes = np.tile(SHAPES, (len(rows) // 3, 1))
    shapes[(rows["time"] > 4 * DAY) & (rows["track"] == 0)] = 0.6, -1
    assert replay(rows, shapes)["change"].tolist() == ["new"]


def test_a_mode_that_is_heard_alone_is_not_judged_by_the_others_absence():
    rows = bridge(8)
    assert len(replay(rows[(rows["time"] < 4 * DAY) | (rows["track"] == 0)])) == 0


def test_readings_that_scatter_less_than_they_say_are_believed():
    rows = bridge(5, swing=0)
    rows["damping"][rows["time"] > 4 * DAY] *= 2
    rows["damping_std"] *= 8
    (shift,) = replay(rows)
    assert shift["change"] == "damping"
    assert shift["time"] - 4 * DAY < 2 * HOUR


def test_modes_that_sleep_each_night_are_not_silent_until_they_stay_away():
    rows = bridge(20)
    rows = rows[(rows["time"] % DAY > 8 * HOUR) & (abs(rows["time"] / DAY - 16) > 2)]
    events = replay(rows)
    assert events[["kind", "change"]].tolist() == [("silent", "no_modes"), ("resumed", "no_modes")]
    assert 14 < events["time"][0] / DAY < 16


def test_the_real_yonghe_bridge(recordings):
    """Its last 24 of 216 hours are after damage."""
    rows = yonghe_rows(recordings / "weather" / "yonghe_frequencies.mat")
    hours = replay(rows, window="1h", hop="1h", baseline="4d")["time"] / HOUR - 192
    assert np.sum(hours < 0) <= 2
    assert np.any((hours > 0) & (hours < 6))


def test_from_samples_in_traffic_and_a_gale_and_across_restarts():
    """Days of four hours keep it short. The gale is ten times as strong as the wind before."""
    rng = np.random.default_rng(0)
    frequencies = bridge_frequencies(rng, 5, 0.04)[::6]
    frequencies[-12:, 1] *= 0.985
    samples = bridge_samples(rng, frequencies)
    samples[85 * 10 * STEP : 95 * 10 * STEP] *= 10
    settings = {"band": (0.2, 4.5), "hop": "10min", "baseline": "12h"}
    result = poletrack.track(samples, 10, config=CONFIGS / "structure.toml", **settings)
    (shift,) = result.events
    assert shift["time"] > 108 * STEP
    assert shift["frequency"] == pytest.approx(1.9, rel=0.05)
    tracker, events = poletrack.Tracker(10, CONFIGS / "structure.toml", **settings), []
    for chunk in np.array_split(samples, 29):
        tracker.push(chunk)
        events.append(tracker.events)
        tracker = poletrack.Tracker.load(tracker.save())
    assert as_set(*events) == as_set(result.events)


def test_a_rotor_raises_nothing_and_its_lines_keep_to_few_tracks():
    samples = turbine_samples(np.random.default_rng(0), 12)
    settings = {"band": (0.08, 2), "hop": "5min", "baseline": "4h"}
    result = poletrack.track(samples, 5, config=CONFIGS / "structure.toml", **settings)
    assert len(result.events) == 0
    assert len(result.tracks) < 40
    assert np.mean(result.rows["damping"][result.rows["frequency"] < 0.22] == 0) > 0.8
