"""Windows, gaps, filters and options of `Tracker` and `analyze`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from poletrack import InputError, SettingsError, Tracker, analyze, synthesize
from signals import long_tracks, mode, noise


def two_tones(count, is_complex=False):
    tones = mode(count, 0.11, is_complex=is_complex) + mode(count, 0.3, is_complex=is_complex) / 2
    return tones + 0.05 * noise(np.random.default_rng(5), count, is_complex=is_complex)


@pytest.mark.parametrize(
    "options",
    [
        {"window": 64, "hop": 48},
        {"window": 32, "hop": 100},
        {"window": 400, "hop": 101, "band": (0.09, 0.13)},
        {"window": 16, "hop": 24, "whiten": True, "false_alarm": 0.3},
        {"window": 128, "hop": 150, "band": (0.1, 0.35), "whiten": True, "false_alarm": 0.3},
    ],
    ids=str,
)
@given(cuts=st.lists(st.integers(0, 5000), max_size=30), is_complex=st.booleans())
def test_rows_do_not_depend_on_the_chunks(options, cuts, is_complex):
    samples = two_tones(5000, is_complex)
    samples[[700, 701, 3100]] = np.nan, np.inf, np.nan
    tracker = Tracker(1.0, **options)
    parts = [tracker.push(chunk) for chunk in np.split(samples, sorted(cuts))]
    whole = analyze(samples, 1.0, **options)
    assert np.concatenate([*parts, tracker.finish()]).tobytes() == whole.tobytes()
    assert tracker.gaps == [(700, 702), (3100, 3101)]


def test_rows_come_as_soon_as_a_window_is_whole():
    tracker = Tracker(100, window=64, hop=16, start=50, stream="deck")
    samples = two_tones(80)
    assert len(tracker.push(samples[:63])) == 0
    rows = tracker.push(samples[63:64])
    assert rows[["stream", "track", "time"]].tolist() == [("deck", 0, 50.315), ("deck", 1, 50.315)]


def test_no_window_spans_a_gap_and_a_track_survives_a_short_one():
    samples = two_tones(2000)
    samples[1000:1010] = np.nan
    rows = analyze(samples, 1.0, window=64, hop=32, max_missing=0)
    starts = [k for k in range(0, 2000 - 63, 32) if k + 64 <= 1000 or k >= 1010]
    first, _ = long_tracks(rows)
    assert (first["time"] - 31.5).tolist() == starts


@pytest.mark.parametrize(
    ("band", "frequency", "is_complex"),
    [((195, 215), 203.3, False), ((1, 12), 7.7, False), ((-330, -290), -301.2, True)],
)
def test_a_band_leaves_the_values_of_its_modes_unchanged(band, frequency, is_complex):
    rate, count, damping, sigma = 1000.0, 20_000, 0.1, 0.01
    inside = 2 * mode(count, frequency / rate, damping / rate, 0.7, is_complex=is_complex)
    outside = 30 * mode(count, 0.4, is_complex=is_complex) + 100
    rng = np.random.default_rng(3)
    samples = inside + outside + sigma * noise(rng, count, is_complex=is_complex)
    rows = analyze(samples, rate, window="2s", hop="0.5s", band=band)
    (track,) = long_tracks(rows)
    assert len(track) >= 34
    assert np.all((band[0] <= rows["frequency"]) & (rows["frequency"] <= band[1]))
    amplitude = 2 * np.exp(-damping * track["time"])
    np.testing.assert_allclose(track["frequency"], frequency, atol=2e-3)
    np.testing.assert_allclose(track["damping"], damping, atol=1e-2)
    np.testing.assert_allclose(track["amplitude"], amplitude, rtol=1e-2)
    lag = np.exp(1j * (track["phase"] - 0.7 - 2 * np.pi * frequency * track["time"]))
    assert np.abs(np.angle(lag)).max() < 0.01
    energy = amplitude**2 * 2000 / (1 if is_complex else 2)
    assert np.median(track["snr_db"] - 10 * np.log10(energy / sigma**2)) == pytest.approx(0, abs=1)


@pytest.mark.parametrize(
    "options", [{"window": 64}, {"window": 1000, "band": (0.03, 0.08)}], ids=str
)
@pytest.mark.parametrize("shapes", [[(0.05, 0), (0.053, 0)], [(0.04, 4e-6)]], ids=["pair", "chirp"])
def test_a_stream_without_noise_gives_just_its_tracks(options, shapes):
    samples = sum(mode(4000, start, chirp_rate=rate) for start, rate in shapes)
    rows = analyze(samples, 1.0, **options)
    assert len(rows) == len(shapes) * len(set(rows["time"])) > 0
    for number, (start, rate) in enumerate(shapes):
        track = rows[rows["track"] == number]
        np.testing.assert_allclose(track["frequency"], start + rate * track["time"], atol=1e-5)


def test_a_huge_offset_does_not_alias_into_a_band():
    samples = 1e9 + 1e3 * np.arange(20_000) + noise(np.random.default_rng(0), 20_000)
    assert len(analyze(samples, 1.0, window=2000, band=(0.09, 0.11), false_alarm=1e-3)) == 0


def test_whitening_hides_steady_lines_and_leaves_a_burst_its_time_and_size():
    rng = np.random.default_rng(4)
    k = np.arange(60_000)
    rumble = 1e3 * signal.sosfilt(signal.butter(4, 0.01, output="sos"), noise(rng, len(k)))
    quiet = rumble + 50 * mode(len(k), 0.06) + noise(rng, len(k))
    burst = 8 * np.exp(-(((k - 40_000) / 200) ** 2)) * np.cos(2 * np.pi * 0.2 * (k - 40_000))
    options = {"window": 128, "hop": 32, "whiten": True, "false_alarm": 1e-4, "band": (0.03, 0.45)}
    assert len(analyze(quiet, 1.0, **options)) <= 2
    rows = analyze(quiet + burst, 1.0, **options)
    peak = rows[rows["amplitude"].argmax()]
    assert peak["time"] == pytest.approx(40_000, abs=50)
    assert peak["frequency"] == pytest.approx(0.2, abs=1e-3)
    assert peak["amplitude"] == pytest.approx(8, rel=0.2)
    assert np.cos(peak["phase"] - 2 * np.pi * 0.2 * (peak["time"] - 40_000)) > 0.95


def test_a_stream_shorter_than_the_whitening_warm_up_still_gives_its_rows():
    k = np.arange(3000)
    samples = noise(np.random.default_rng(0), 3000) + 5 * mode(3000, 0.2) * (abs(k - 1500) < 50)
    rows = analyze(samples, 1.0, window=64, whiten=True, false_alarm=1e-4)
    assert len(rows)
    assert np.all(np.abs(rows["time"] - 1500) < 100)


def test_an_onset_does_not_scatter_modes():
    since = np.arange(7000) % 700
    samples = np.exp(-since / 150) * np.sin(0.5 * since)
    rows = analyze(samples + 0.02 * noise(np.random.default_rng(0), 7000), 1.0, window=128)
    assert len(rows) - len(np.unique(rows["time"])) <= 3
    assert np.mean(np.abs(rows["damping"] - 1 / 150) < 4 * rows["damping_std"]) > 0.93


def test_a_line_can_be_subtracted():
    k = np.arange(4096)
    line = (1 + k / 8000) * np.cos(2 * np.pi * 0.11 * k + 3 * np.sin(k / 700))
    rest = 0.3 * mode(4096, 0.3) + 0.01 * noise(np.random.default_rng(1), 4096)
    rows = analyze(line + rest, 1.0, window=128)
    rebuilt = synthesize(rows[np.abs(rows["frequency"] - 0.11) < 0.01], k)
    assert np.std(rebuilt - line) < 0.005


def test_synthesize_refuses_what_is_not_a_table():
    with pytest.raises(InputError, match="no 'time'"):
        synthesize(np.ones(3), [0, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windw": 64}, "unknown setting 'windw': did you mean 'window'"),
        ({"window": 4}, "window = 4 .* at least 16"),
        ({"window": "fast"}, "window = 'fast'"),
        ({"window": 0.5}, "window = 0.5 .* duration"),
        ({"window": "1ms"}, "window = '1ms' is 1 samples"),
        ({"window": 100_000}, "limit is 16,384"),
        ({"hop": 0}, "hop = 0"),
        ({"band": (30, 10)}, "low edge first"),
        ({"band": (10, 900)}, "band .* 500 Hz"),
        ({"false_alarm": 2}, "false_alarm = 2"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(SettingsError, match=message):
        Tracker(1000, **options)


def test_a_stream_cannot_turn_complex_or_go_on_after_its_end():
    tracker = Tracker(1.0)
    tracker.push([1.0])
    with pytest.raises(InputError, match="began as real"):
        tracker.push([1j])
    tracker.finish()
    with pytest.raises(InputError, match="finished"):
        tracker.push([1.0])


def test_a_recording_shorter_than_a_window_gives_an_empty_table():
    assert analyze(np.ones(10), 1.0).dtype == analyze(two_tones(256), 1.0).dtype
    assert len(analyze(np.ones(10), 1.0)) == len(analyze([], 1.0)) == 0
