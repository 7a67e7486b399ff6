"""Ring-downs and tones that several channels share."""

import numpy as np
import pytest
from benchmarks._structures import close_pair, frame, mac
from hypothesis import given
from hypothesis import strategies as st

import poletrack
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.estimate import Batch
from poletrack.stream import Cutter, Gap

RATE = 50.0
TIME = np.arange(512) / RATE


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def struck(structure):
    """Each mode's poles, and the channels after a blow at the last."""
    poles = 2 * np.pi * structure.frequencies * (1j - structure.ratios)
    return poles, (np.exp(np.outer(TIME, poles)).imag * structure.shapes[-1]) @ structure.shapes.T


def test_five_channels_halve_the_error_of_one_and_say_how_large_it_is():
    poles, clean = struck(frame())
    single, joint, scores = [], [], []
    for seed in range(15):
        samples = clean + 0.01 * noise(clean.shape, seed)
        rows = poletrack.track(samples, RATE, window=512).rows
        nearest = poles[abs(2 * np.pi * rows["frequency"][:, None] - poles.imag).argmin(axis=1)]
        single += list(rows["damping"] / nearest.real + 1)
        rows = poletrack.track(samples, RATE, window=512, joint=True).rows
        assert rows["frequency"] == pytest.approx(frame().frequencies, rel=0.01)
        joint += list(rows["damping"] / poles.real + 1)
        scores += list((rows["damping"] + poles.real) / rows["damping_std"])
    assert np.std(joint) < np.std(single) / 2
    assert 0.75 < np.std(scores) < 1.25


@pytest.mark.parametrize("settings", [{}, {"band": (5, 9)}], ids=str)
@pytest.mark.parametrize("kind", [np.real, np.asarray], ids=["real", "complex"])
def test_a_shape_is_each_channels_amplitude_and_phase_at_the_rows_time(kind, settings):
    t, shape = np.arange(6000) / RATE, np.array([1, -200j, 0.03 * np.exp(1j)])
    hiss = noise((len(t), 3, 2)) @ [1, 1j] * abs(shape)
    tone = np.exp(2j * np.pi * 7.1 * t)
    samples = kind(np.outer(tone, shape) + 0.02 * hiss)
    result = poletrack.track(samples, RATE, window=256, joint=True, **settings)
    is_tone = result.rows["snr_db"] > 30
    expected = np.outer(np.exp(2j * np.pi * 7.1 * result.rows["time"][is_tone]), shape)
    assert len(expected) > 40
    assert abs(result.shapes[is_tone] / expected - 1).max() < 0.015


def test_whitening_leaves_a_burst_its_shape():
    t = np.arange(8000) / RATE
    burst = np.exp(-((4 * (t - 80)) ** 2)) * np.cos(2 * np.pi * 7 * t)
    samples = (burst[:, None] + [0.02, 0.04] * noise((len(t), 2))) * [1, -30]
    result = poletrack.track(samples, RATE, window=128, joint=True, whiten=True)
    first, second = result.shapes[result.rows["snr_db"].argmax()]
    assert second / first == pytest.approx(-30, rel=0.1)


def test_modes_within_half_a_bin_are_told_apart_by_their_shapes():
    pair = close_pair()
    poles = 2 * np.pi * pair.frequencies * (1j - pair.ratios)
    samples = np.exp(np.outer(TIME, poles)).real @ pair.shapes.T + 0.03 * noise((512, 4))
    result = poletrack.track(samples, RATE, window=512, joint=True)
    assert result.rows["frequency"] == pytest.approx(pair.frequencies, abs=0.005)
    assert min(map(mac, result.shapes, pair.shapes.T)) > 0.98


def test_a_tone_too_weak_for_any_channel_is_found_in_all():
    tone = 0.22 * np.cos(0.7 * np.arange(256 * 40))
    samples = np.outer(tone, [1, -1] * 8) + noise((len(tone), 16))
    assert len(poletrack.track(samples[:, 0], 1, window=256, hop=256).rows) < 5
    rows = poletrack.track(samples, 1, window=256, hop=256, joint=True).rows
    assert np.sum(abs(2 * np.pi * rows["frequency"] - 0.7) < 0.02) >= 36


@pytest.mark.parametrize("common", [0, 3])
def test_noise_is_silent_even_if_the_channels_share_it(common):
    samples = noise((256 * 300, 5)) + common * noise((256 * 300, 1), 1)
    rows = poletrack.track(samples, 1, window=256, hop=256, joint=True).rows
    assert len(set(rows["time"])) <= 0.03 * 300


def test_modes_that_touch_keep_their_tracks():
    """They meet at full speed and turn back, so their courses alone suggest a crossing."""
    t = np.arange(8000) / RATE
    apart = np.cumsum(0.01 * abs(t - 80) + 0.02) / RATE
    waves = np.cos(2 * np.pi * (10 * t[:, None] + np.outer(apart, [-1, 1])))
    samples = waves @ [[1, 1, 0], [1, -1, 1]] + 0.02 * noise((len(t), 3))
    result = poletrack.track(samples, RATE, window=256, joint=True)
    for shape in ([1, 1, 0], [1, -1, 1]):
        is_own = [mac(found, shape) > 0.9 for found in result.shapes]
        assert sum(is_own) >= 55
        assert len(set(result.rows["track"][is_own])) == 1


def test_the_tracks_rebuild_every_channel():
    t = np.arange(3000) / RATE
    clean = np.cos(np.outer(t + 1, [20, 47])) @ [[1, 2, -1], [0.5, 0, 3]]
    result = poletrack.track(clean + 0.1 * noise(clean.shape), RATE, window=256, joint=True)
    assert np.std((result.synthesize() - clean)[256:-256], axis=0).max() < 0.03


@given(st.lists(st.integers(0, 3000), max_size=12))
def test_the_windows_and_gaps_do_not_depend_on_the_chunks(cuts):
    samples = noise((3000, 3))
    samples[500:900, 0] = samples[1500:1700] = samples[2200:2202, 1] = samples[2600:, 2] = np.nan
    stream = Stream("a", RATE, channels=("x", "y", "z"))
    plan = Plan(stream, Analysis.checked({"window": 64, "joint": True}))

    def frame_by(cuts):
        framer = Cutter(plan)
        pieces = [piece for part in np.split(samples, sorted(cuts)) for piece in framer.push(part)]
        pieces += framer.finish()
        windows = np.concatenate([piece.samples for piece in pieces if isinstance(piece, Batch)])
        return windows.tobytes(), [(gap.start, gap.stop) for gap in pieces if type(gap) is Gap]

    assert frame_by(cuts) == (frame_by([])[0], [(1500, 1700)])
