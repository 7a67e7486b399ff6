"""Tracks keep their identity."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from poletrack import analyze
from poletrack.core import State, load_state, save_state
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.estimate import solve
from poletrack.files._recording import open_recording
from poletrack.stream._framer import Framer
from poletrack.stream.linking import Linker
from poletrack.stream.linking._assignment import assign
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


def test_tracks_that_an_earlier_release_stored_go_on():
    plan = Plan(Stream("s", 1.0), Analysis(window=N, hop=N))
    samples = mode(4 * N, 0.1) + 0.01 * noise(np.random.default_rng(0), 4 * N)
    (batch,) = Framer(plan).push(samples)
    first = Linker(plan, next_track=7)
    first.push(solve(batch[:2]))
    stored, resumed = load_state(save_state(first)), Linker(plan)
    older = [name for name in stored["_states"].dtype.names if "split" not in name]
    resumed.restore(State(stored, _states=stored["_states"][older]))
    later = resumed.push(solve(batch[2:])).rows
    assert set(later["track"]) == {7}


def test_the_growing_oscillation_of_the_real_grid_is_one_track(recordings):
    with open_recording(recordings / "grid" / "isone_case3row.mat", rate=30) as recording:
        column = [stream.name for stream in recording.channels].index("isone_case3row:14")
        samples = np.concatenate([block[column] for block in recording.blocks()])
    rows = analyze(samples, 30, window="10s", hop="2s", band=(0.1, 2.5))
    assert len(set(rows["track"][rows["amplitude"] > 5])) == 1


def test_the_assignment_is_as_cheap_as_scipys():
    rng = np.random.default_rng(0)
    for trial in range(3000):
        costs = rng.normal(rng.uniform(-2, 1), 1, rng.integers(0, 9, 2))
        costs = costs.round() if trial % 3 == 0 else costs  # Whole numbers make ties.
        owner = assign(costs)
        paired = np.flatnonzero(owner >= 0)
        assert len(set(owner[paired])) == len(paired)
        assert (costs[owner[paired], paired] < 0).all()
        allowed = np.minimum(costs, 0)
        least = allowed[linear_sum_assignment(allowed)].sum()
        assert costs[owner[paired], paired].sum() == pytest.approx(least)
