"""``window="auto"`` suits the window to the recording."""

import numpy as np
import pytest
from scipy import signal

from poletrack import SettingsError, Tracker, analyze
from poletrack.offline._auto import choose_window
from signals import long_tracks, mode, noise

COUNT = 60_000


def noisy(samples, seed=0):
    return samples + 0.1 * noise(np.random.default_rng(seed), len(samples))


def test_a_slow_wave_on_a_steep_background_gets_enough_cycles():
    drift = 0.01 * np.cumsum(noise(np.random.default_rng(1), COUNT))
    samples = noisy(mode(COUNT, 1 / 400) + drift + 1000)
    assert choose_window([samples], 1.0).window >= 8 * 400
    track = max(long_tracks(analyze(samples, 1.0, window="auto")), key=len)
    assert np.median(track["frequency"]) == pytest.approx(1 / 400, rel=0.01)


@pytest.mark.parametrize("rate", [1e-4, 1e-5, 1e-6])
def test_sweeps_get_a_window_in_which_they_pass_a_few_bins(rate):
    call = mode(round(0.2 / rate), 0.1, chirp_rate=rate)
    samples = np.tile(np.r_[call, np.zeros(3000)], 1 + COUNT // len(call))
    choice = choose_window([noisy(samples)], 1.0)
    assert 0.2 < rate * choice.window**2 < 8
    assert choice.hop == choice.window // 4


def test_a_band_decides_which_signal_counts():
    calls = np.tile(np.r_[mode(2000, 0.25, chirp_rate=1e-4), np.zeros(1000)], 20)
    samples = noisy(calls + mode(COUNT, 0.01))
    assert choose_window([samples], 1.0, (0.2, 0.5)).window <= 256
    assert choose_window([samples], 1.0, (0.0, 0.1)).window >= 1024


@pytest.mark.parametrize(
    "samples",
    [
        signal.lfilter([1], [1, -0.9], noise(np.random.default_rng(0), COUNT)),
        noise(np.random.default_rng(0), COUNT, is_complex=True),
        np.zeros(COUNT),
        np.full(COUNT, np.nan),
    ],
    ids=["red", "complex", "silence", "missing"],
)
def test_what_holds_no_oscillation_gets_the_default(samples):
    assert choose_window([samples], 1.0)[:2] == (256, 128)


@pytest.mark.parametrize("count", [0, 5, 16, 20, 70])
def test_the_shortest_recordings(count):
    assert len(analyze(mode(count, 0.3), 1.0, window="auto")) >= (count >= 16)


def test_a_live_stream_is_told_where_to_get_a_window():
    with pytest.raises(SettingsError, match="is for recordings"):
        Tracker(1.0, window="auto")
