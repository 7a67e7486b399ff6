"""Coloured noise needs no flag, and signals are not mistaken for it."""

import numpy as np
import pytest
from scipy import signal
from scipy.signal import lfilter

import poletrack
from poletrack import analyze, find_modes
from poletrack.stream.conditioning import Steadiness
from poletrack.stream.conditioning._spectrum import sort_columns
from signals import mode, noise

N = 128


def pink(white):
    spectrum = np.fft.rfft(white)
    return np.fft.irfft(spectrum / np.sqrt(np.maximum(np.arange(len(spectrum)), 1)))


def ar1(white):
    return signal.lfilter([1], [1, -0.95], white)


COLOURS = {
    "pink": pink,
    "AR(1)": ar1,
    "random walk": np.cumsum,
    "Butterworth": lambda white: signal.sosfilt(signal.butter(6, 0.25, output="sos"), white),
    "FIR": lambda white: signal.lfilter(signal.firwin(63, 0.3), 1, white),
    "moving average": lambda white: signal.lfilter(np.ones(8), 1, white),
    "differenced": np.diff,
    "integer": np.round,
}


@pytest.mark.parametrize("colour", COLOURS.values(), ids=COLOURS)
def test_coloured_noise_stays_within_three_times_the_false_alarm(colour):
    samples = colour(noise(np.random.default_rng(8), 502 * N))[-501 * N :]
    assert len(np.unique(analyze(samples, 1.0, window=N)["time"])) <= 0.03 * 1000


def test_a_weak_tone_is_found_where_the_noise_is_low_and_its_snr_is_local():
    variance_near = 1 / abs(1 - 0.95 * np.exp(2j * np.pi * 0.35)) ** 2
    amplitude = np.sqrt(10**2.3 * variance_near * 2 / N)
    samples = ar1(noise(np.random.default_rng(1), 100 * N)) + amplitude * mode(100 * N, 0.35)
    rows = analyze(samples, 1.0, window=N)
    tone = rows[np.abs(rows["frequency"] - 0.35) < 1 / N]
    assert len(tone) >= 0.97 * 199
    assert np.median(tone["snr_db"]) == pytest.approx(23, abs=1)
    assert np.std((tone["frequency"] - 0.35) / tone["frequency_std"]) == pytest.approx(1, abs=0.2)


def test_a_loud_burst_does_not_deafen_the_stream():
    rng = np.random.default_rng(2)
    samples = ar1(noise(rng, 120 * N)) + mode(120 * N, 0.35)
    samples[60 * N : 62 * N] += 1e3 * noise(rng, 2 * N)
    rows = analyze(samples, 1.0, window=N)
    after = rows[rows["time"] > 63 * N]
    on_tone = np.abs(after["frequency"] - 0.35) < 1 / N
    assert on_tone.sum() >= 110
    assert (~on_tone).sum() <= 4


def test_a_comb_of_harmonics_is_not_taken_for_background():
    comb = sum(mode(20 * N, 0.03 * j, phase=j * j) for j in range(1, 9))
    rows = analyze(comb + 0.01 * noise(np.random.default_rng(3), 20 * N), 1.0, window=N)
    assert np.all(np.unique(rows["time"], return_counts=True)[1] >= 8)
    assert len(np.unique(rows["time"])) == 39


def wandering_level(rng, count):
    return np.exp(signal.lfilter([np.sqrt(1 - 0.995**2)], [1, -0.995], noise(rng, count)))


def flipping(rng, count):
    white = noise(rng, count)
    flips = np.cumsum(rng.integers(50 * 256, 100 * 256, 20))
    is_red = flips.searchsorted(np.arange(count)) % 2
    return np.where(is_red, *(signal.lfilter([1], [1, pole], white) for pole in (-0.9, 0.9)))


def jolts(rng, count):
    """One of 20 standard deviations in every third window."""
    starts, pulses = np.arange(0, count, 3 * 256), np.zeros(count)
    pulses[starts + rng.integers(256, size=len(starts))] = 20 * rng.choice([-1, 1], len(starts))
    return pulses


CHANGING = {
    "level": lambda rng, n: wandering_level(rng, n) * noise(rng, n),
    "level of red": lambda rng, n: signal.lfilter(
        [1], [1, -0.9], wandering_level(rng, n) * noise(rng, n)
    ),
    "colour": flipping,
    "steps": lambda rng, n: noise(rng, n) + np.cumsum(jolts(rng, n)),
    "spikes": lambda rng, n: noise(rng, n) + jolts(rng, n),
    "complex walk": lambda rng, n: np.cumsum(noise(rng, n, is_complex=True)),
}


@pytest.mark.parametrize("make", CHANGING.values(), ids=CHANGING)
def test_noise_that_changes_gives_a_mode_in_at_most_a_twentieth_of_windows(make):
    rows = analyze(make(np.random.default_rng(11), 600 * 256), 1.0, window=256)
    assert len(set(rows["time"])) <= 0.05 * 1199


@pytest.mark.parametrize("name", ["steps", "spikes"])
def test_a_jolt_does_not_hide_a_weak_tone(name):
    count = 150 * 256
    tone = np.sqrt(2 * 10**2.1 / 256) * mode(count, 0.3)
    rows = analyze(CHANGING[name](np.random.default_rng(0), count) + tone, 1.0, window=256)
    assert np.sum(abs(rows["frequency"] - 0.3) < 1 / 256) >= 0.95 * 299


def test_a_tone_at_18_db_is_still_found():
    count = 200 * 256
    samples = noise(np.random.default_rng(0), count) + np.sqrt(2 * 10**1.8 / 256) * mode(
        count, 0.21
    )
    rows = analyze(samples, 1.0, window=256)
    assert np.sum(abs(rows["frequency"] - 0.21) < 1 / 256) >= 0.95 * 399


def test_a_random_walk_that_has_strayed_far_is_still_noise():
    walk = np.cumsum(noise(np.random.default_rng(0), 400 * 128, is_complex=True))
    rows = analyze(walk + 3000, 1.0, window=128, hop=128)
    learnt = rows["time"] > 64 * 128  # Until its memory is full, the offset may be a carrier.
    assert len(set(rows["time"][learnt])) <= 0.05 * (400 - 64)


@pytest.mark.parametrize("amplitude", [1, 1000])
@pytest.mark.parametrize("frequency", [0, 0.001, -0.008])
def test_a_complex_carrier_at_or_beside_zero_is_a_line(frequency, amplitude):
    samples = amplitude * mode(200 * 256, frequency, is_complex=True)
    samples += noise(np.random.default_rng(0), len(samples), is_complex=True)
    assert find_modes(samples[:256])["frequency"] == pytest.approx([frequency], abs=0.2 / 256)
    rows = analyze(samples, 1.0, window=256, hop=256)
    assert (abs(rows["frequency"] - frequency) < 0.2 / 256).sum() >= 0.95 * 200


def skips(samples, length=128):
    """Whether learning is skipped, at each 32 window lengths."""
    steadiness, step = Steadiness(), 32 * length
    stops = range(step, len(samples) + 1, step)
    return [steadiness.may_skip(samples[:stop], length) for stop in stops]


@pytest.mark.parametrize("pole", [0, 0.99])
def test_steady_noise_is_learnt_at_every_fourth_step(pole):
    noise = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(4096 * 42))
    skipped = skips(noise + 100 * np.cos(0.7 * np.arange(len(noise))))
    assert skipped[:7] == [False, False, False, True, True, True, False]
    assert 21 <= sum(skipped) <= 30


@pytest.mark.parametrize("change", ["louder", "quieter", "redder", "a line"])
def test_noise_that_changes_is_learnt_until_nothing_older_is_left(change):
    before, after = np.split(np.random.default_rng(1).standard_normal(4096 * 16), [4096 * 4])
    after = {
        "louder": 1.4 * after,
        "quieter": 1e-8 * after,
        "redder": lfilter([1], [1, -0.3], after),
        "a line": after + np.cos(np.arange(len(after))),
    }[change]
    skipped = skips(np.r_[before, after])
    assert skipped[:7] == [False, False, False, True, False, False, False]
    assert any(skipped[7:])


@pytest.mark.parametrize("rows", [1, 2, 3, 15, 31, 32, 61])
def test_columns_are_sorted(rows):
    values = np.random.default_rng(rows).standard_normal((rows, 37), np.float32)
    expected = np.sort(values, axis=0)
    sort_columns(values)
    assert (values == expected).all()


def test_a_hump_that_creeps_up_in_the_noise_is_followed():
    white, drive = np.random.default_rng(3).standard_normal((2, 2**18))
    hump = lfilter([1], [1, -1.8 * np.cos(1), 0.81], drive)
    noise = white + np.arange(2**18) / 2**16 % 1 * hump / hump.std()
    windows = np.unique(poletrack.analyze(noise, 1, window=256)["time"])
    assert len(windows) < 0.03 * 2047
