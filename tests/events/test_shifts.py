from functools import cache

import numpy as np
import pytest

from detecting import RATE, as_set, detect, detector_for, noise, of_kind, pieces, rows_of, strike
from poletrack.core import load_state, save_state
from poletrack.stream import Gap

HARMONICS = ((47, 7), (141, 9), (235, 11))
"""Frequency and damping."""


def scaled(frequency=1.0, damping=1.0):
    return tuple((f * frequency, d * damping) for f, d in HARMONICS)


@cache
def blows(*stages):
    """The rows of a blow a second, where each stage is a count of blows and their modes."""
    random = np.random.default_rng(len(stages))
    modes = [modes for count, modes in stages for _ in range(count)]
    samples = noise(len(modes), level=0.04)
    for second, ringing in enumerate(modes):
        at, force = second + random.uniform(0, 0.2), random.uniform(0.5, 1.5)
        for frequency, damping in ringing:
            strike(samples, at, frequency, damping, force)
    return rows_of(samples)


def shifts(rows, baseline=8, **settings):
    return detect(rows, rows["time"][-1], "shift", baseline=baseline, **settings)


def test_a_quarter_more_damping_is_one_shift_within_four_blows_and_none_in_a_hundred_before():
    (shift,) = shifts(blows((108, HARMONICS), (15, scaled(damping=1.25))))

    assert shift["change"] == "damping"
    assert 108 < shift["time"] < 112
    frequency, damping = min(HARMONICS, key=lambda mode: abs(mode[0] - shift["frequency"]))
    assert shift["baseline_frequency"] == pytest.approx(frequency, rel=0.002)
    assert shift["baseline_damping"] == pytest.approx(damping, rel=0.05)
    assert shift["damping"] == pytest.approx(1.25 * damping, rel=0.07)


@pytest.mark.parametrize(
    ("after", "change"),
    [
        (scaled(damping=0.7), "damping"),
        (scaled(frequency=0.99), "frequency"),
        (scaled(frequency=0.91), "frequency"),
        (scaled(frequency=0.85), "frequency"),
        ((*HARMONICS, (330, 8)), "new"),
    ],
)
def test_each_kind_of_change_is_one_shift(after, change):
    (shift,) = shifts(blows((10, HARMONICS), (12, after)))
    assert shift["change"] == change
    assert 10 < shift["time"] < 14


def test_two_odd_blows_are_no_lasting_change():
    assert len(shifts(blows((10, HARMONICS), (2, scaled(damping=1.6)), (6, HARMONICS)))) == 0


def test_a_change_back_is_a_second_shift():
    found = shifts(blows((10, HARMONICS), (16, scaled(damping=1.4)), (6, HARMONICS)))
    assert found["time"] == pytest.approx([13, 29], abs=1)


def test_a_change_within_the_tolerance_is_none():
    assert (
        len(shifts(blows((10, HARMONICS), (12, scaled(damping=0.7))), shift={"damping": 0.5})) == 0
    )


def test_modes_that_step_by_bins_within_the_tolerance_stay_the_same_modes():
    rows = blows((10, HARMONICS), *((6, scaled(frequency=x)) for x in (1.03, 1.06, 1.09)))
    detector = detector_for("a", baseline=8, shift={"frequency": 0.1})
    assert len(of_kind("shift", detector.push("a", rows, 28))) == 0
    frequencies = [frequency for frequency, _ in detector.streams["a"].summary()["modes"]]
    assert frequencies == pytest.approx([47, 141, 235], rel=0.05)


@pytest.mark.parametrize("hop", [128, 600])
def test_a_steady_tone_that_moves(hop):
    frequency = np.where(np.arange(40 * RATE) < 30 * RATE, 100, 101)
    samples = noise(40) + np.sin(2 * np.pi * frequency.cumsum() / RATE)
    (shift,) = shifts(rows_of(samples, hop=hop), hop=hop)
    assert shift["change"] == "frequency"
    assert (shift["baseline_frequency"], shift["frequency"]) == pytest.approx((100, 101), abs=0.01)
    assert 30 < shift["time"] < 30 + 12 * max(hop, 256) / RATE


def test_growth_is_one_shift_however_long_it_goes_on():
    samples = noise(30)
    for at in range(10):
        strike(samples, at, 47, damping=7, amplitude=0.2)
    (shift,) = shifts(rows_of(strike(samples, 10, 47, damping=-0.5, amplitude=0.05)))
    assert shift["change"] == "growth"
    assert 10 < shift["time"] < 16
    assert shift["damping"] == pytest.approx(-0.5, rel=0.2)


def test_noise_never_shifts():
    assert len(shifts(rows_of(noise(100), false_alarm=0.2))) == 0


def saved(detector):
    return load_state(save_state(detector.streams["a"]))


def test_a_restart_at_any_time_changes_nothing():
    rows = blows((10, HARMONICS), (16, scaled(damping=1.4)), (6, HARMONICS))
    state, events = None, []
    for piece in pieces(rows, np.unique(rows["time"])):
        detector = detector_for("a", state=state, baseline=8)
        events.append(detector.push("a", *piece))
        state = saved(detector)
    assert as_set(of_kind("shift", *events, detector.close("a"))) == as_set(shifts(rows))


def test_a_baseline_outlasts_other_settings_unless_its_dampings_meant_something_else():
    rows = blows((10, HARMONICS), (12, scaled(damping=0.7)))
    before, after = pieces(rows, [10, 22])
    detector = detector_for("a", baseline=8)
    detector.push("a", *before)
    ambient = {"ambient": True, "window": 256, "hop": 128}
    for settings, count in (({}, 1), ({"baseline": 9, "band": (9, 400)}, 1), (ambient, 0)):
        resumed = detector_for("a", state=saved(detector), **{"baseline": 8} | settings)
        assert len(of_kind("shift", resumed.push("a", *after))) == count


def test_a_gap_does_not_use_up_the_baseline():
    rows = blows((10, HARMONICS), (12, scaled(damping=0.7))).copy()
    rows["time"] += 1000
    detector = detector_for("a", baseline=8)
    detector.take("a", Gap(0, 1_000_000, "missing samples"))
    assert list(of_kind("shift", detector.push("a", rows, 1022))["change"]) == ["damping"]


def test_the_state_stays_small():
    rows = blows((108, HARMONICS), (15, scaled(damping=1.25)))
    rows = rows[rows["time"] < 100]
    detector, sizes = detector_for("a", baseline="1d"), []
    for _ in range(10):
        detector.push("a", rows, rows["time"][-1])
        sizes.append(len(save_state(detector.streams["a"])))
        rows["time"] += 100
    assert max(sizes[5:]) < 1.5 * max(sizes[:5])
