"""What `find_modes` promises about noise, over many seeded windows."""

import numpy as np
import pytest
from scipy import stats

from poletrack import find_modes
from signals import at_snr, mode, noise

N = 128


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


def random_mode(rng, snr_db, frequency, **shape):
    return at_snr(mode(N, frequency, phase=rng.uniform(0, 2 * np.pi), **shape), snr_db)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("count", "false_alarm", "trials"),
    [(32, 0.01, 3000), (128, 0.01, 3000), (128, 0.1, 1000), (64, 0.001, 4000), (1024, 0.1, 250)],
)
def test_noise_gives_modes_as_often_as_stated(rng, count, false_alarm, trials, is_complex):
    windows = (noise(rng, count, is_complex=is_complex) for _ in range(trials))
    alarms = sum(len(find_modes(window, false_alarm=false_alarm)) > 0 for window in windows)
    low, high = stats.binom.ppf([0.001, 0.999], trials, [0.6 * false_alarm, false_alarm])
    assert low <= alarms <= high


@pytest.mark.parametrize("damping", [0.0, 0.02, -0.01])
def test_a_mode_at_18_db_is_found(rng, damping):
    found = 0
    for frequency in rng.uniform(0.05, 0.45, 200):
        modes = find_modes(random_mode(rng, 18, frequency, damping=damping) + noise(rng, N))
        found += np.any(np.abs(modes["frequency"] - frequency) < 1 / N)
    assert found >= 0.95 * 200


@pytest.mark.parametrize(("snr_db", "damping"), [(20, 0.0), (20, 0.01), (40, 0.03), (80, 0.0)])
def test_errors_reach_the_cramer_rao_bound_and_intervals_cover(rng, snr_db, damping):
    k = np.arange(N)
    errors, covered, levels = [], [], []
    for frequency, phase in rng.uniform((0.05, 0), (0.45, 2 * np.pi), (800, 2)):
        wave = mode(N, frequency, damping, phase, is_complex=True)
        wave *= np.sqrt(10 ** (snr_db / 10) / np.sum(wave.real**2))
        jacobian = np.real([2j * np.pi * k * wave, -k * wave, wave, 1j * wave])
        bound = np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T)))[:2]
        modes = find_modes(wave.real + noise(rng, N))
        best = modes[np.abs(modes["frequency"] - frequency).argmin()]
        error = np.abs([best["frequency"] - frequency, best["damping"] - damping])
        errors.append(error / bound)
        covered.append(error < 1.96 * np.array([best["frequency_std"], best["damping_std"]]))
        levels.append(best["snr_db"])
    assert np.all(np.sqrt(np.mean(np.square(errors), axis=0)) < 1.15)
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.03)
    assert np.median(levels) == pytest.approx(snr_db, abs=0.5)


@pytest.mark.parametrize(("bins", "snr_db", "share"), [(0.5, 40, 0.95), (0.1, 85, 0.90)])
def test_close_tones_are_resolved(rng, bins, snr_db, share):
    resolved = 0
    for low in rng.uniform(0.05, 0.45, 150):
        pair = np.array([low, low + bins / N])
        found = find_modes(sum(random_mode(rng, snr_db, f) for f in pair) + noise(rng, N))
        near = found["frequency"][np.abs(found["frequency"] - low) < 2 / N]
        resolved += len(near) == 2 and np.all(np.abs(near - pair) < bins / N / 2)
    assert resolved >= share * 150


def test_a_weak_tone_is_found_under_a_strong_damped_one(rng):
    found = 0
    for frequency in rng.uniform(0.1, 0.4, 100):
        strong = random_mode(rng, 55, frequency - 0.5 / N, damping=0.08)
        modes = find_modes(strong + random_mode(rng, 24, frequency) + noise(rng, N))
        steady = modes[np.abs(modes["damping"]) < 0.02]
        found += np.any(np.abs(steady["frequency"] - frequency) < 0.3 / N)
    assert found >= 95


@pytest.mark.parametrize("count", [8, 16])
def test_equal_modes_do_not_hide_one_another(rng, count):
    frequencies = np.linspace(0.05, 0.45, count)
    windows = (sum(random_mode(rng, 25, f) for f in frequencies) + noise(rng, N) for _ in range(50))
    assert sum(len(find_modes(window)) == count for window in windows) >= 46


@pytest.mark.parametrize("bins", [4, -4, 20])
def test_a_chirp_is_one_mode_with_its_rate(rng, bins):
    rate, rates = bins / N**2, []
    for centre in rng.uniform(0.15, 0.35, 200):
        chirp = random_mode(rng, 40, centre - rate * N / 2, chirp_rate=rate)
        modes = find_modes(chirp + noise(rng, N))
        rates += [modes["chirp_rate"][0]] if len(modes) == 1 else []
    assert len(rates) >= 0.95 * 200
    bound = np.sqrt(180 / 1e4) / (np.pi * N**2)  # for a quadratic phase, at 40 dB
    assert np.sqrt(np.mean((np.array(rates) - rate) ** 2)) < 1.2 * bound < 0.02 * abs(rate)
