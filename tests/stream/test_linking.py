"""Tracks keep their identity."""

import numpy as np
import pytest

from poletrack import analyze
from signals import at_snr, long_tracks, mode, noise

N = 128


def tracks_of(rng, count, *shapes, snr_db=40, hop=N // 2):
    per_window = snr_db + 10 * np.log10(count / N)
    samples = noise(rng, count) + sum(
        at_snr(mode(count, start, 0, rng.uniform(0, 6), rate), per_window) for start, rate in shapes
    )
    return long_tracks(analyze(samples, 1.0, window=N, hop=hop))


def follows(track, start, rate):
    return np.all(np.abs(track["frequency"] - start - rate * track["time"]) < 1 / N)


@pytest.mark.parametrize("seed", range(4))
def test_a_chirp_beside_a_tone_is_two_tracks(seed):
    shapes = [(0.08, 0.0), (0.11, 4 / N**2)]
    tracks = tracks_of(np.random.default_rng(seed), 10 * N, *shapes)
    assert [len(track) for track in tracks] == [19, 19]
    assert all(follows(track, *shape) for track, shape in zip(tracks, shapes, strict=True))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("bins", "snr_db", "hop"), [(4, 40, 64), (1, 30, 32), (0.2, 30, 64)])
def test_crossing_chirps_keep_their_identities(seed, bins, snr_db, hop):
    rate, count = bins / N**2, min(int(40 / bins), 50) * N
    reach = rate * count / 2
    shapes = [(0.25 - reach, rate), (0.25 + reach, -rate)]
    tracks = tracks_of(np.random.default_rng(seed), count, *shapes, snr_db=snr_db, hop=hop)
    assert len(tracks) == 2
    for track, shape in zip(tracks, shapes, strict=True):
        assert follows(track, *shape)
        assert np.ptp(track["time"]) >= count - 2 * N


def test_tones_half_a_bin_apart_do_not_swap():
    low, high = tracks_of(np.random.default_rng(0), 30 * N, (0.2, 0), (0.2 + 0.5 / N, 0), snr_db=55)
    assert low["frequency"].max() < 0.2 + 0.25 / N < high["frequency"].min()


@pytest.mark.parametrize(("silence", "count"), [(2 * N, 1), (12 * N, 2)])
def test_a_track_outlives_a_few_missed_windows_but_not_many(silence, count):
    samples = mode(30 * N, 0.2)
    samples[10 * N : 10 * N + silence] = 0
    rows = analyze(samples + 0.2 * noise(np.random.default_rng(0), 30 * N), 1.0, window=N)
    assert len(long_tracks(rows)) == count
