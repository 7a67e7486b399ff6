import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detecting import (
    HOP,
    RATE,
    WINDOW,
    as_set,
    blips,
    detect,
    detector_for,
    noise,
    pieces,
    rows_of,
    strike,
)
from poletrack.stream import Gap


def bursts(samples, **settings):
    return detect(rows_of(samples), len(samples) / RATE - WINDOW / 2, "burst", **settings)


def test_a_ring_down_is_one_burst_with_its_time_frequency_and_strength():
    (burst,) = bursts(strike(noise(10), at=5, frequency=120, damping=3, amplitude=0.3))

    assert burst["time"] == pytest.approx(5 + 1 / (2 * 3), abs=0.07)  # the centre of its energy
    assert 0.8 < burst["duration"] < 2
    assert burst["frequency_low"] <= burst["frequency"] <= burst["frequency_high"]
    assert burst["frequency"] == pytest.approx(120, abs=0.5)
    energy = 0.3**2 * RATE / (4 * 3)
    assert burst["snr_db"] == pytest.approx(10 * np.log10(energy / 0.02**2), abs=2)


def test_the_harmonics_of_a_blow_are_one_burst_and_two_blows_are_two():
    samples = noise(12)
    for at in (4, 8):
        for frequency in (70, 210, 350):
            strike(samples, at, frequency, damping=8)
    found = bursts(samples)

    assert found["time"] == pytest.approx([4, 8], abs=0.2)
    assert all(found["frequency_low"] < 71)
    assert all(found["frequency_high"] > 349)


@pytest.mark.parametrize("seconds", [2, 60])
@pytest.mark.parametrize("snr_db", [-100, 14, 16, 18, 50])
def test_noise_and_steady_tones_are_no_bursts(snr_db, seconds):
    amplitude = 0.02 * np.sqrt(10 ** (snr_db / 10) / 128)
    assert len(bursts(strike(noise(seconds), 0, 111, 0, amplitude))) == 0


def test_a_tone_without_noise_is_no_burst():
    assert len(bursts(np.cos(0.3 * np.arange(12_000)))) == 0


def test_a_tone_that_starts_and_stays_is_no_burst():
    assert len(bursts(strike(noise(20), at=5, frequency=111, damping=0, amplitude=0.2))) == 0


@pytest.mark.parametrize("frequency", [300, 112], ids=["beside", "on top"])
def test_a_tone_does_not_hide_a_burst(frequency):
    samples = strike(noise(20), 0, 111, damping=0, amplitude=0.03)
    found = bursts(strike(samples, 12, frequency, damping=10))
    assert found["time"] == pytest.approx([12], abs=0.2)


def test_the_settings_decide_what_is_strong_and_what_is_short():
    samples = strike(noise(10), at=5, frequency=120, damping=3, amplitude=0.3)
    assert len(bursts(samples, burst={"snr_db": 50})) == 0
    assert len(bursts(samples, burst={"longest": "0.5s"})) == 0
    assert len(bursts(samples, burst={"enabled": False})) == 0


def test_a_burst_comes_once_later_windows_are_empty():
    detector, nothing = detector_for("a"), blips()
    assert len(detector.push("a", blips((5, 100, 30)), 5)) == 0
    assert len(detector.push("a", nothing, 5 + WINDOW)) == 0
    assert detector.push("a", nothing, 5 + WINDOW + HOP)["time"] == [5]


def test_a_gap_ends_a_burst_but_does_not_cut_a_tone_into_bursts():
    def tone(start):
        return [(start + WINDOW / 2 + k * HOP, 100, 40) for k in range(8)]

    detector = detector_for("a")
    rows = blips(*tone(0), (0.9, 300, 30))
    assert len(detector.push("a", rows, rows["time"][-1])) == 0
    assert detector.take("a", Gap(1200, 5000, "missing samples"))["frequency"] == [300]
    rows = blips(*tone(5))
    assert len(detector.push("a", rows, rows["time"][-1])) == len(detector.close("a")) == 0


@given(st.integers(0, 2**32), st.integers(1, 400))
def test_batching_changes_nothing(seed, count):
    random = np.random.default_rng(seed)
    times = HOP * random.integers(1, 600, 500)
    rows = blips(
        *zip(times, random.uniform(20, 150, 500), random.uniform(12, 26, 500), strict=True)
    )
    settings = {"burst": {"longest": "1s"}}
    whole = detect(rows, 100, "burst", **settings)

    detector = detector_for("a", **settings)
    cuts = [*np.sort(HOP * random.integers(1, 600, count)), 100]
    events = [detector.push("a", *piece) for piece in pieces(rows, cuts)]
    assert len(whole) > 5
    assert as_set(*events, detector.close("a")) == as_set(whole)


def test_ring_downs_that_run_into_each_other_are_separate_bursts():
    samples = noise(14)
    for at, force in zip((3, 5, 7, 9), (1.0, 0.6, 1.2, 0.8), strict=True):
        for frequency in (70, 210):
            strike(samples, at, frequency, damping=1.5, amplitude=force)
    # The centre of a ring-down's energy is 1 / (2 * damping) after its start.
    assert bursts(samples)["time"] == pytest.approx(np.array([3, 5, 7, 9]) + 1 / 3, abs=0.15)


def test_a_strong_call_whose_echo_outlasts_the_longest_burst_is_a_burst():
    samples = strike(strike(noise(20), 5, 120, damping=4), 5, 120.5, damping=0.1, amplitude=0.03)
    assert bursts(samples, burst={"longest": "3s"})["time"] == pytest.approx([5.15], abs=0.1)


@pytest.mark.parametrize(("amplitude", "count"), [(0.05, 1), (2.0, 2)])
def test_only_a_far_weaker_burst_in_the_wake_of_a_call_is_its_echo(amplitude, count):
    samples = strike(strike(noise(10), 4, 120, 8, 3.0), 5.3, 120, 8, amplitude)
    assert len(bursts(samples)) == count
