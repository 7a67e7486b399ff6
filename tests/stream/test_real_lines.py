"""One oscillation is one row a window and one track, and two are two."""

import json

import numpy as np
import pytest
import soundfile
from scipy import signal

from poletrack import SettingsError, analyze, find_modes, synthesize
from signals import long_tracks, mode, noise

N, WINDOWS = 256, 119
K = np.arange(60 * N)


def amplitude(snr_db):
    return np.sqrt(2 * 10 ** (snr_db / 10) / N)


def wander(rng, order):
    """Frequency offsets of 0.3 bins that last about a window: jagged at order 1, smooth at 3."""
    white = rng.standard_normal(len(K) + 4 * N)
    bins = signal.sosfilt(signal.butter(order, 1 / N, output="sos"), white)[4 * N :]
    return 0.3 * bins / bins.std()


LINES = {
    "smooth wander": lambda rng: (1, wander(rng, 3)),
    "jagged wander": lambda rng: (1, wander(rng, 1)),
    "vibrato": lambda rng: (1, np.sin(np.pi * K / N + rng.uniform(0, 6))),
    "swell": lambda rng: (1 + 0.5 * np.sin(2 * np.pi * K / (3.1 * N)), 0 * K),
}


@pytest.mark.parametrize("snr_db", [30, 60])
@pytest.mark.parametrize("line", LINES.values(), ids=LINES)
def test_a_line_that_changes_is_one_row_and_one_track(line, snr_db):
    rng = np.random.default_rng(5)
    envelope, bins = line(rng)
    tone = amplitude(snr_db) * envelope * np.cos(2 * np.pi * np.cumsum(0.23 + bins / N))
    rows = analyze(tone + noise(rng, len(K)), 1.0, window=N)
    assert np.bincount(rows["track"]).max() >= 0.95 * WINDOWS
    assert len(rows) <= 1.1 * WINDOWS


def test_the_standard_deviation_covers_the_vibrato_that_a_row_leaves_out():
    def bins(k):
        return np.sin(np.pi * k / (1.03 * N))

    tone = amplitude(60) * np.cos(2 * np.pi * np.cumsum(0.23 + bins(K - 0.5) / N))
    (track,) = long_tracks(analyze(tone + noise(np.random.default_rng(0), len(K)), 1.0, window=N))
    error = track["frequency"] - 0.23 - bins(track["time"]) / N
    assert np.mean(abs(error) < 2 * track["frequency_std"]) > 0.9
    assert np.median(track["frequency_std"]) * N < 0.15


@pytest.mark.parametrize(("bins", "second_db"), [(0.5, 45), (1.0, 30)])
def test_two_steady_tones_stay_two(bins, second_db):
    samples = amplitude(45) * mode(len(K), 0.2) + amplitude(second_db) * mode(
        len(K), 0.2 + bins / N, phase=1
    )
    tracks = long_tracks(analyze(samples + noise(np.random.default_rng(0), len(K)), 1.0, window=N))
    assert [len(track) > 0.9 * WINDOWS for track in tracks] == [True, True]


def test_a_tone_that_starts_beside_a_tracked_one_gets_its_own_track():
    second = mode(len(K), 0.2 + 0.7 / N) * (K > 20 * N)
    samples = amplitude(50) * (mode(len(K), 0.2) + second) + noise(np.random.default_rng(0), len(K))
    rows = analyze(samples, 1.0, window=N)
    late = long_tracks(rows[rows["time"] > 25 * N])
    assert sorted(np.median(t["frequency"]) for t in late) == pytest.approx(
        [0.2, 0.2 + 0.7 / N], abs=0.02 / N
    )
    assert min(map(len, late)) >= 68


def test_a_steep_and_curved_call_is_one_track():
    k = np.arange(8 * N)
    frequency = 0.05 + 0.4 * np.exp(-k / (3 * N))  # It starts by falling 34 bins in a window.
    call = amplitude(45) * np.cos(2 * np.pi * np.cumsum(frequency))
    rows = analyze(call + noise(np.random.default_rng(0), len(k)), 1.0, window=N, hop=N // 4)
    (track,) = long_tracks(rows)
    assert len(track) == 29
    np.testing.assert_allclose(
        track["frequency"], frequency[track["time"].astype(int)], atol=0.3 / N
    )


def test_a_track_does_not_coast_on_to_an_unrelated_line():
    k = np.arange(12 * N)
    chirp = mode(len(k), 0.1, chirp_rate=8 / N**2) * (k < 4 * N)
    tone = mode(len(k), 0.1 + 48 / N) * (k > 5.5 * N)  # just where the chirp would have come to
    rows = analyze(amplitude(40) * (chirp + tone) + noise(np.random.default_rng(0), len(k)), 1.0)
    assert [np.ptp(track["time"]) < 7 * N for track in long_tracks(rows)] == [True, True]


def test_max_modes_keeps_the_strongest():
    tones = {0.1: 40, 0.2: 55, 0.3: 30, 0.4: 50}
    samples = sum(amplitude(db) * mode(8 * N, f) for f, db in tones.items())
    samples += noise(np.random.default_rng(0), len(samples))
    rows = analyze(samples, 1.0, max_modes=2)
    assert rows["frequency"].round(2).tolist() == [0.2, 0.4] * 15
    assert find_modes(samples[:N], max_modes=3)["frequency"].round(2).tolist() == [0.1, 0.2, 0.4]
    with pytest.raises(SettingsError, match="max_modes = 0"):
        find_modes(samples[:N], max_modes=0)


@pytest.mark.parametrize(
    ("name", "fundamental", "start", "stop"),
    [("soprano-E4.wav", 329, 0.1, 1.05), ("oboe-A4.wav", 443, 0.1, 3.3)],
)
def test_each_harmonic_of_a_note_is_one_track(recordings, name, fundamental, start, stop):
    samples, rate = soundfile.read(recordings / "sound" / name)
    rows = analyze(samples, rate, window=1024)
    left = samples - synthesize(rows, np.arange(len(samples)) / rate)
    assert np.sum(left**2) < 0.02 * np.sum(samples**2)

    note, windows = (
        rows[(start < rows["time"]) & (rows["time"] < stop)],
        (stop - start) * rate / 512,
    )
    for number in (1, 2, 3, 4):
        harmonic = note[abs(note["frequency"] / fundamental - number) < 0.5]
        assert np.bincount(harmonic["track"]).max() >= 0.9 * windows
        assert len(harmonic) <= 1.2 * windows


def test_one_track_follows_each_sweep_of_a_bat(recordings):
    samples, rate = soundfile.read(recordings / "bat/myotis.wav")
    rows, followed = analyze(samples, rate, window=128, hop=16, false_alarm=0.001), 0
    for call in json.loads((recordings / "bat/myotis.json").read_text())["annotation"]:
        if call["class"].startswith("Myotis"):
            inside = rows[(call["start_time"] < rows["time"]) & (rows["time"] < call["end_time"])]
            widest = max(np.ptp(track["frequency"]) for track in long_tracks(inside))
            followed += widest > 0.7 * (call["high_freq"] - call["low_freq"])
    assert followed >= 9
