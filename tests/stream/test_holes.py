"""Short holes are fitted across, and silence spoils nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from poletrack import SettingsError, Tracker, analyze
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.stream import Gap, Holes
from poletrack.stream._framer import Framer
from poletrack.stream.conditioning._holes import _normal_equations, interpolated
from signals import long_tracks, mode, noise

N = 256


def with_losses(samples, share=0.05, seed=1):
    return np.where(np.random.default_rng(seed).random(len(samples)) < share, np.nan, samples)


@pytest.mark.parametrize("is_complex", [False, True])
def test_modes_without_noise_are_restored(is_complex):
    samples = mode(400, 0.47, 0.002, is_complex=is_complex) + mode(400, 0.1, is_complex=is_complex)
    holed = with_losses(samples + 50)
    holed[200:215] = np.inf
    np.testing.assert_allclose(interpolated(holed), samples + 50, atol=1e-3)


def test_the_normal_equations_are_those_of_both_prediction_errors():
    rng, missing = np.random.default_rng(0), np.array([0, 3, 4, 17, 28])
    series, taps = noise(rng, 30, is_complex=True), noise(rng, 5, is_complex=True)
    errors = np.concatenate(
        [linalg.convolution_matrix(way, 30, "valid") for way in (taps, taps[::-1].conj())]
    )
    bands, slopes = _normal_equations(series, taps, missing)
    expected = np.linalg.lstsq(errors[:, missing], errors @ series)[0]
    np.testing.assert_allclose(linalg.solveh_banded(bands, slopes, lower=True), expected)


@pytest.mark.parametrize(
    ("frequency", "snr_db", "window", "band"),
    [(0.02, 20, N, None), (0.25, 40, N, None), (0.47, 80, N, None), (0.3, 40, 1024, (0.28, 0.32))],
)
def test_one_sample_in_twenty_may_be_lost(frequency, snr_db, window, band):
    count = 80 * window
    tone = np.sqrt(2 * 10 ** (snr_db / 10) / window) * mode(count, frequency, phase=1)
    samples = tone + noise(np.random.default_rng(0), count)
    whole, holed = (
        max(long_tracks(analyze(each, 1.0, window=window, band=band)), key=len)
        for each in (samples, with_losses(samples))
    )
    assert len(holed) >= 0.95 * len(whole)
    for column, truth in (("frequency", frequency), ("damping", 0)):
        assert np.mean((holed[column] - truth) ** 2) < 1.25**2 * np.mean(
            (whole[column] - truth) ** 2
        )


def test_noise_with_holes_stays_silent():
    samples = with_losses(signal.lfilter([1], [1, -0.9], noise(np.random.default_rng(0), 300 * N)))
    assert len(set(analyze(samples, 1.0)["time"])) <= 0.02 * 599


def test_just_the_windows_that_lack_too_much_are_left_out():
    samples = mode(2000, 0.2) + 0.01 * noise(np.random.default_rng(0), 2000)
    samples[[*range(1000, 1006), *range(1020, 1026)]] = np.nan
    rows = analyze(samples, 1.0, window=100, hop=1, max_missing=0.1)
    kept = [k for k in range(1901) if np.isnan(samples[k : k + 100]).sum() <= 10]
    assert (np.unique(rows["time"]) - 49.5).tolist() == kept

    framer = Framer(Plan(Stream("a", 1.0), Analysis(window=100, hop=1)))
    reports = [p for p in framer.push(samples) + framer.finish() if isinstance(p, Gap | Holes)]
    assert reports == [Holes(1000, 1026, 12, 1901 - len(kept))]


def test_many_holes_make_few_reports_that_count_every_sample():
    samples = with_losses(noise(np.random.default_rng(0), 100 * N))
    framer = Framer(Plan(Stream("a", 1.0), Analysis()))
    pieces = framer.push(samples) + framer.finish()
    filled = [piece.samples for piece in pieces if isinstance(piece, Holes)]
    gaps = [piece.stop - piece.start for piece in pieces if isinstance(piece, Gap)]
    assert len(filled) + len(gaps) <= 6
    assert sum(filled) + sum(gaps) == np.isnan(samples).sum()


@pytest.mark.parametrize(
    "options", [{"window": 64}, {"window": 300, "band": (0.1, 0.2)}, {"window": 16, "whiten": True}]
)
@given(cuts=st.lists(st.integers(0, 3000), max_size=40), seed=st.integers(0, 99))
def test_filling_does_not_depend_on_the_chunks(options, cuts, seed):
    rng = np.random.default_rng(seed)
    samples = with_losses(mode(3000, 0.13) + 0.1 * noise(rng, 3000), rng.choice([0.01, 0.1]), seed)
    for start in rng.integers(0, 3000, 6):
        samples[start : start + rng.integers(1, 60)] = rng.choice([np.nan, 0])
    options |= {"false_alarm": 0.2}
    tracker, whole = Tracker(1.0, **options), Tracker(1.0, **options)
    parts = [tracker.push(chunk) for chunk in np.split(samples, sorted(cuts))]
    expected = np.concatenate((whole.push(samples), whole.finish()))
    assert np.concatenate([*parts, tracker.finish()]).tobytes() == expected.tobytes()
    assert tracker.gaps == whole.gaps


def test_a_jump_in_the_index_is_a_hole_like_any_other():
    samples, plan = mode(1000, 0.13), Plan(Stream("a", 1.0), Analysis(window=100))
    jumping, marked = Framer(plan), Framer(plan)
    first = jumping.push(samples[:500]) + jumping.push(samples[504:], 504) + jumping.finish()
    samples[500:504] = np.nan
    second = marked.push(samples) + marked.finish()
    windows = [
        np.concatenate([piece.samples for piece in pieces if not isinstance(piece, Holes)])
        for pieces in (first, second)
    ]
    assert len(windows[0]) == 19
    assert np.array_equal(*windows)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("scale", [1e-250, 1, 1e250])
def test_padded_zeros_do_not_poison_the_noise_at_any_scale(scale, whiten):
    k = np.arange(300 * 64)
    samples = signal.lfilter([1], [1, -0.95], noise(np.random.default_rng(0), len(k)))
    samples += 4 * np.exp(-(((k - 9000) / 60) ** 2)) * np.cos(2 * np.pi * 0.3 * k)
    samples[: 100 * 64] = samples[200 * 64 : 230 * 64] = 0
    rows = analyze(scale * samples, 1.0, window=64, whiten=whiten, false_alarm=1e-3)
    is_burst = (abs(rows["time"] - 9000) < 150) & (abs(rows["frequency"] - 0.3) < 0.01)
    assert rows["amplitude"][is_burst].max() / scale == pytest.approx(4, rel=0.25)
    assert len(set(rows["time"][~is_burst])) <= 4


def test_the_share_is_checked():
    with pytest.raises(SettingsError, match=r"max_missing = 0\.9"):
        Tracker(1.0, max_missing=0.9)


def test_the_logger_with_holes(recordings):
    stamps, pressure = np.loadtxt(
        recordings / "pipe/logger_with_holes.csv", str, delimiter=",", skiprows=1, encoding="utf-8"
    ).T
    seconds = stamps.astype("datetime64[s]").astype(int)
    samples = np.full(np.ptp(seconds) + 1, np.nan)
    samples[seconds - seconds[0]] = pressure
    rows = analyze(samples, 1.0)
    for frequency, damping in ((0.04, 0.0065), (0.08, 0.0085), (0.12, 0.0105)):
        line = rows[abs(rows["frequency"] - frequency) < 0.001]
        assert len(line) >= 8
        assert np.median(line["damping"]) == pytest.approx(damping, rel=0.1)
