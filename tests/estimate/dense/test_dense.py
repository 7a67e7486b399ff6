"""Windows that are full of lines, by both methods. An unexpected warning fails a test here."""

import warnings

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import poletrack
from poletrack import IncompleteFitWarning, SettingsError, analyze, find_modes, synthesize, track
from signals import at_snr, comb, mode, noise

pytestmark = pytest.mark.filterwarnings("error::poletrack.IncompleteFitWarning")
METHODS = pytest.mark.parametrize("method", ["search", "pade"])


def assert_found(modes, frequency, count, bins=0.25):
    apart = abs(modes["frequency"][:, None] - frequency) * count
    assert np.mean(apart.min(axis=0) < bins) >= 0.95
    assert np.mean(apart.min(axis=1) > bins) <= 0.05
    assert len(modes) <= 1.05 * len(frequency)


def standard_errors(modes, frequency, damping):
    nearest = modes[abs(modes["frequency"][:, None] - frequency).argmin(axis=0)]
    of_frequency = (nearest["frequency"] - frequency) / nearest["frequency_std"]
    return np.r_[of_frequency, (nearest["damping"] - damping) / nearest["damping_std"]]


@METHODS
@pytest.mark.parametrize(
    ("lines", "count", "snr_db", "nepers", "is_complex"),
    [
        (100, 1024, 60, 3, True),
        (200, 1024, 60, 3, True),
        (300, 2048, 60, 3, True),
        (100, 1024, 40, 3, True),
        (200, 1023, 50, 0, True),
        (100, 1024, 60, -2, True),
        (90, 1024, 60, 3, False),
        (28, 128, 60, 3, True),
        (100, 1024, 200, 3, True),
    ],
)
def test_every_line_is_found_with_honest_errors(method, lines, count, snr_db, nepers, is_complex):
    rng = np.random.default_rng(lines + count)
    samples, frequency, damping = comb(rng, lines, count, snr_db, nepers, is_complex=is_complex)
    modes = find_modes(samples, method=method)
    assert_found(modes, frequency, count)
    assert np.mean(abs(standard_errors(modes, frequency, damping)) < 1.96) > 0.85
    assert np.median(modes["snr_db"]) == pytest.approx(snr_db, abs=1.5 if snr_db < 100 else 30)
    left = samples - synthesize(modes, np.arange(count), is_complex=is_complex)
    assert np.std(left) < max(1.0, 1e-9 * np.std(samples))


@pytest.mark.parametrize("solve", [find_modes, lambda x: analyze(x, 1, window=512)])
def test_broad_lines_that_overlap(solve):
    errors = []
    for seed in range(5):
        samples, frequency, damping = comb(np.random.default_rng(seed), 20, 512, 70, 40)
        modes = solve(samples)
        assert_found(modes, frequency, 512)
        errors.append(standard_errors(modes, frequency, damping))
    assert 0.8 < np.std(errors) < 1.2


@METHODS
@pytest.mark.parametrize("count", [1024, 40_000])
def test_a_band_gives_its_own_lines(method, count):
    samples, frequency, _ = comb(np.random.default_rng(1), 100, count, 70, 3)
    modes = find_modes(samples, band=(0.1, 0.21), method=method)
    assert modes["frequency"] == pytest.approx(frequency[60:71], abs=0.25 / count)


def test_a_long_window():
    samples, frequency, _ = comb(np.random.default_rng(2), 700, 8192, 50)
    assert_found(find_modes(samples), frequency, 8192)


@METHODS
def test_aspirin(recordings, method):
    samples = np.load(recordings / "nmr/aspirin_fid.npy")[:2048]
    model = synthesize(find_modes(samples, method=method), np.arange(2048), is_complex=True)
    assert np.linalg.norm(samples - model) < 0.005 * np.linalg.norm(samples)


@pytest.mark.parametrize(("count", "is_complex"), [(32, False), (128, False), (128, True)])
def test_white_noise_is_silent_under_pade(count, is_complex):
    rng = np.random.default_rng(3)
    windows = [noise(rng, count, is_complex=is_complex) for _ in range(400)]
    assert sum(len(find_modes(x, method="pade", false_alarm=0.05)) > 0 for x in windows) <= 30


@pytest.mark.parametrize("kind", ["low-passed", "dying away"])
def test_loud_uneven_noise_is_no_crowd_of_lines_under_pade(kind):
    rng = np.random.default_rng(4)
    if kind == "low-passed":
        uneven = lfilter(*butter(6, 0.2), noise(rng, 2048))[1024:]
    else:
        uneven = noise(rng, 1024) * (np.exp(-np.arange(1024) / 50) + 1e-3)
    with warnings.catch_warnings(action="ignore", category=IncompleteFitWarning):
        modes = find_modes(uneven + 0.3 * mode(1024, 0.31), method="pade")
    assert modes["frequency"] == pytest.approx([0.31], abs=1e-4)


def test_one_mode_under_pade_has_the_values_of_its_formula():
    rng, wave = np.random.default_rng(5), mode(128, 0.2, 0.02, 1.0)
    amplitude = at_snr(wave, 40)[0] / wave[0]
    drift = 50 + np.arange(128) / 3
    found = [
        find_modes(amplitude * wave + noise(rng, 128) + drift, method="pade") for _ in range(40)
    ]
    single = np.concatenate([modes for modes in found if len(modes) == 1])
    assert len(single) >= 30
    for column, value in {
        "frequency": 0.2,
        "damping": 0.02,
        "amplitude": amplitude,
        "phase": 1,
    }.items():
        assert np.median(single[column]) == pytest.approx(value, rel=0.02)


def test_a_real_mode_at_nyquist_is_one_pole():
    samples = 5 * mode(64, 0.5, 0.01) + 1e-3 * noise(np.random.default_rng(6), 64)
    (found,) = find_modes(samples, method="pade")
    assert (found["frequency"], found["amplitude"]) == pytest.approx((0.5, 5), rel=1e-3)


@METHODS
@pytest.mark.parametrize("solve", [find_modes, lambda x, **o: analyze(x, 1, window=512, **o)])
def test_the_two_tests_reject_modes(method, solve):
    samples = comb(np.random.default_rng(7), 30, 512, 45)[0]
    every = solve(samples, method=method)
    least, most = (float(np.median(every[test])) for test in ("doublet_distance", "instability"))
    apart = solve(samples, method=method, min_doublet_distance=least)
    stable = solve(samples, method=method, max_instability=most)
    assert list(apart["frequency"]) == list(every["frequency"][every["doublet_distance"] >= least])
    assert list(stable["frequency"]) == list(every["frequency"][every["instability"] <= most])
    assert 0 < len(apart) < len(every)


def test_under_pade_two_thresholds_decide_alone():
    samples = noise(np.random.default_rng(8), 128, is_complex=True)
    poles = poletrack.classify_poles(samples)
    passes = (poles["doublet_distance"] >= 3) & (poles["instability"] <= 3)
    modes = find_modes(samples, method="pade", min_doublet_distance=3, max_instability=3)
    assert passes.sum() > 3
    assert sorted(modes["instability"]) == pytest.approx(sorted(poles["instability"][passes]))
    assert modes["snr_db"].max() < 15


@pytest.mark.parametrize(
    "options", [{"method": "prony"}, {"min_doublet_distance": -1}, {"max_instability": np.nan}]
)
def test_impossible_settings_are_named(options):
    with pytest.raises(SettingsError, match=next(iter(options))):
        find_modes(np.ones(64), **options)


def test_too_many_lines_are_said_to_be_so_and_the_errors_cover_them():
    samples, frequency, damping = comb(np.random.default_rng(9), 600, 1024, 60)
    with pytest.warns(IncompleteFitWarning, match="more than white noise"):
        modes = find_modes(samples)
    nearest = abs(modes["frequency"][:, None] - frequency).argmin(axis=1)
    assert np.mean(abs(modes["damping"] - damping[nearest]) < 2 * modes["damping_std"]) > 0.8


def test_poles_that_imitate_a_sweep_are_said_to_be_incomplete():
    samples = mode(1024, 0.05, chirp_rate=3e-5) + 1e-3 * noise(np.random.default_rng(10), 1024)
    assert find_modes(samples)["chirp_rate"] == pytest.approx([3e-5], rel=1e-3)
    with pytest.warns(IncompleteFitWarning):
        find_modes(samples, method="pade")
    stream = np.tile(samples, 3)
    options = {"window": 1024, "hop": 1024, "method": "pade"}
    assert any("3 of 3 windows" in note for note in track(stream, 1, **options).notes)
    with pytest.warns(IncompleteFitWarning, match="3 of 3 windows"):
        analyze(stream, 1, **options)
    with pytest.warns(IncompleteFitWarning, match="3 of 3 windows"):
        poletrack.Tracker(1, **options).push(stream)


@METHODS
def test_a_dense_stream_has_a_track_for_each_line(method):
    samples, frequency, _ = comb(np.random.default_rng(11), 90, 6144, 65, 0)
    result = track(samples, 1, window=512, hop=512, method=method)
    whole = result.tracks[result.tracks["rows"] == 12]
    assert np.sort(whole["frequency"]) == pytest.approx(frequency, abs=0.02 / 512)
    assert not any("incomplete" in note for note in result.notes)


def struck(rng, lines, count, onset=0):
    k = (np.arange(count) - onset).clip(0)[:, None]
    frequency = 0.02 + 0.46 * (np.arange(lines) + 0.2 + 0.6 * rng.random(lines)) / lines
    waves = np.exp(-k * rng.uniform(2, 6, lines) / count) * np.sin(2 * np.pi * frequency * k)
    return waves @ rng.normal(size=(lines, 5)) + 1e-3 * rng.normal(size=(count, 5)), frequency


@METHODS
def test_joint_channels_have_more_than_64_modes(method):
    samples, frequency = struck(np.random.default_rng(12), 80, 1024)
    result = track(samples, 1, window=1024, joint=True, method=method)
    assert_found(result.rows, frequency, 1024)


def test_a_joint_fit_that_fails_says_so_and_reports_no_vanishing_mode(tmp_path, capsys):
    from poletrack_services.cli import main

    np.save(tmp_path / "struck.npy", struck(np.random.default_rng(13), 10, 1024, onset=150)[0])
    output = tmp_path / "modes.csv"
    assert main(["modes", str(tmp_path / "struck.npy"), "--rate=1", "--joint", f"-o{output}"]) == 0
    assert "incomplete" in capsys.readouterr().err
    assert np.genfromtxt(output, delimiter=",", names=True)["amplitude"].min() > 1e-4
