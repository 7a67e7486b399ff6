"""Under `lookahead`, evidence gathers along a track."""

import numpy as np
import pytest
from benchmarks.faint import (
    HOP,
    LOOKAHEAD,
    WINDOW,
    coverage,
    crossing,
    curve,
    faint_whistle_coverage,
    followed,
    in_noise,
    inspiral_coverage,
    stepped_whistle_coverage,
)
from benchmarks.false_alarms import CHANGING
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import poletrack
from detecting import as_set, of_kind
from poletrack import SettingsError, Tracker, analyze
from signals import comb, long_tracks, mode, noise


def whistle(seed, snr_db=9.5):
    rng = np.random.default_rng(seed)
    course = curve(rng)
    return in_noise(rng, [course], snr_db), course


def test_one_track_follows_a_line_that_no_window_shows():
    cases = [whistle(seed) for seed in range(10)]
    assert np.median([coverage(followed(samples), course) for samples, course in cases]) > 0.85
    assert max(coverage(followed(samples, 0), course) for samples, course in cases) < 0.2


@pytest.mark.parametrize("kind", ["white", "red", "complex", "band"])
def test_faint_rows_are_true_within_their_errors(kind):
    rng, count, is_complex = np.random.default_rng(1), 600 * WINDOW, kind == "complex"
    frequency, rate = (-0.3 if is_complex else 0.2), 0.05 / count
    amplitude = np.sqrt((5 if is_complex else 20) / WINDOW)
    samples = amplitude * mode(count, frequency, 0, 1.0, rate, is_complex=is_complex)
    gain, samples = np.ones_like, samples + noise(rng, count, is_complex=is_complex)
    if kind == "red":
        samples = lfilter([1], [1, -0.9], samples)
        gain = lambda f: 1 / (1 - 0.9 * np.exp(-2j * np.pi * f))  # noqa: E731
    band = (0.18, 0.28) if kind == "band" else None
    rows = analyze(samples, 1.0, window=WINDOW, lookahead=LOOKAHEAD, band=band)
    rows = max(long_tracks(rows), key=len)
    rows = rows[rows["snr_db"] < 13]
    assert len(rows) > 700
    time, expected = rows["time"], frequency + rate * rows["time"]
    assert 0.91 < np.mean(abs(rows["frequency"] - expected) < 1.96 * rows["frequency_std"]) < 0.99
    assert 0.91 < np.mean(abs(rows["damping"]) < 1.96 * rows["damping_std"]) < 0.995
    true = amplitude * gain(expected) * np.exp(1j + 1j * np.pi * time * (frequency + expected))
    ratios = rows["amplitude"] * np.exp(1j * rows["phase"]) / true
    assert np.median(abs(ratios)) == pytest.approx(1, abs=0.15)
    assert abs(np.angle(ratios.mean())) < 0.1


def test_faint_rows_show_a_swell_and_a_decay():
    envelope = np.exp(1.5 * np.cos(np.arange(800 * WINDOW) * 2 * np.pi / (12 * WINDOW)))
    samples = 0.2 * envelope * mode(len(envelope), 0.2) + noise(
        np.random.default_rng(0), len(envelope)
    )
    rows = followed(samples)
    rows = rows[(rows["snr_db"] < 13) & (abs(rows["frequency"] - 0.2) < 1 / WINDOW)]
    rows = rows[(0.2 * envelope[rows["time"].astype(int)]) ** 2 * WINDOW / 2 > 8]
    true = -np.gradient(np.log(envelope))[rows["time"].astype(int)]
    assert np.polyfit(true, rows["damping"], 1)[0] == pytest.approx(1, abs=0.3)


def test_lines_that_cross_stay_two():
    kept = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        pair = crossing(rng)
        rows = followed(in_noise(rng, pair, 9.5))
        kept += min(coverage(rows, course) for course in pair) > 0.7
    assert kept >= 9


@pytest.mark.parametrize("trouble", ["fade", "clicks", "steps", "gap"])
def test_a_track_holds(trouble):
    rng = np.random.default_rng(3)
    course = np.linspace(0.2, 0.25, 100 * WINDOW)
    if trouble == "steps":
        course += np.arange(len(course)) // (10 * WINDOW) * 3 / WINDOW
    if trouble == "fade":
        course[45 * WINDOW : 53 * WINDOW] = np.nan
    samples = in_noise(rng, [course], 13)
    if trouble == "clicks":
        for start in range(300, len(samples) - 8, 3 * WINDOW):
            samples[start : start + 8] += 20 * noise(rng, 8)
    if trouble == "gap":
        samples[50 * WINDOW : 53 * WINDOW] = np.nan
    assert coverage(followed(samples), course) > 0.85


@pytest.mark.parametrize("make", [noise, *list(CHANGING.values())[:5]])
def test_noise_gives_rows_in_no_more_than_the_stated_share_of_windows(make):
    """False rows come in tracks, so it takes many windows to measure their share."""
    clips = (make(np.random.default_rng(seed), 1000 * WINDOW) for seed in range(8))
    assert sum(len(set(followed(clip)["time"])) for clip in clips) <= 0.01 * 8 * 1999


def test_what_is_loud_keeps_its_rows():
    """A brief ring-down, a pair a third of a bin apart, and a crowd need no lookahead."""
    rng, count = np.random.default_rng(0), 40 * WINDOW
    ring = np.pad(10 * mode(200, 0.3, 0.02), (20 * WINDOW + 30, count - 20 * WINDOW - 230))
    pair = 100 * (mode(count, 0.1) + mode(count, 0.1 + 1 / 3 / WINDOW, phase=1))
    crowd = comb(rng, 30, count, 60, 0, is_complex=False)[0]
    for samples, spread in (
        (ring + noise(rng, count), 0.1),
        (pair + noise(rng, count), 9),
        (crowd, 9),
    ):
        plain, waited = followed(samples, 0), followed(samples)
        loud = plain[plain["snr_db"] > plain["snr_db"].max() - spread][
            ["time", "frequency", "damping"]
        ].tolist()
        assert len(loud) > 0
        lost = set(loud) - set(waited[["time", "frequency", "damping"]].tolist())
        assert len(lost) <= len(loud) // 100
        assert len(waited) <= 1.02 * len(plain)


@pytest.mark.parametrize("level", [0, 1e-3, 0.1])
def test_what_a_loud_line_leaves_makes_no_track(level):
    k = np.arange(100 * WINDOW)
    line = (1 + 0.3 * np.sin(k / 150)) * np.cos(2 * np.pi * 0.2 * k + 8 * np.sin(k / 200))
    rows = followed(line + level * noise(np.random.default_rng(0), len(k)))
    assert len(max(long_tracks(rows), key=len)) > 0.95 * 199
    assert len(rows) < 1.1 * 199


@settings(max_examples=12)
@given(
    st.lists(st.integers(0, 124 * WINDOW), max_size=60),
    st.sampled_from([1, 3 * HOP, LOOKAHEAD]),
    st.sampled_from([64, HOP, 600]),
)
def test_rows_and_events_do_not_depend_on_chunks_or_on_saving(cuts, lookahead, hop):
    samples = whistle(0, 12)[0] + np.pad(0.6 * mode(40 * WINDOW, 0.4), (30 * WINDOW, 54 * WINDOW))
    samples[70 * WINDOW : 72 * WINDOW] = np.nan
    chosen = {"window": WINDOW, "hop": hop, "lookahead": lookahead}
    expected = poletrack.track(samples, 1.0, **chosen)
    tracker, outputs = Tracker(1.0, stream=str(expected.rows["stream"][0]), **chosen), []
    for chunk in np.split(samples, sorted(cuts)):
        tracker = Tracker.load(tracker.save())
        outputs.append((tracker.push(chunk), tracker.events))
    rows, events = zip(*outputs, (tracker.finish(), tracker.events), strict=True)
    assert np.concatenate(rows).tobytes() == expected.rows.tobytes()
    assert as_set(*events) == as_set(expected.events)


@pytest.mark.parametrize("lookahead", [HOP - 1, 5 * HOP, LOOKAHEAD])
def test_rows_come_in_order_and_wait_no_longer_than_the_lookahead(lookahead):
    samples = in_noise(np.random.default_rng(0), crossing(np.random.default_rng(0)), 14)
    tracker, given_rows = Tracker(1.0, window=WINDOW, lookahead=lookahead), []
    for stop in range(HOP, len(samples), HOP):
        given_rows.append(rows := tracker.push(samples[stop - HOP : stop]))
        assert (stop - (rows["time"] + (WINDOW + 1) / 2) <= lookahead).all()
    order = np.concatenate([*given_rows, tracker.finish()])[["time", "frequency"]].tolist()
    assert len(order) > 300
    assert order == sorted(order)


def test_max_modes_and_the_papers_tests_hold_for_faint_rows_too():
    samples = in_noise(np.random.default_rng(0), crossing(np.random.default_rng(0)), 11)
    chosen = {"window": WINDOW, "lookahead": LOOKAHEAD}
    times = analyze(samples, 1.0, max_modes=1, **chosen)["time"]
    assert len(set(times)) == len(times) > 180
    tested = analyze(samples, 1.0, min_doublet_distance=1e-3, **chosen)
    assert (tested["doublet_distance"] >= 1e-3).all()


@pytest.mark.parametrize(
    ("chosen", "problem"),
    [
        ({"lookahead": -1}, "or 0"),
        ({"lookahead": True}, "or 0"),
        ({"lookahead": "1h"}, "give from 1 to 131,072"),
        ({"lookahead": 999, "joint": True}, "does not work with 'joint'"),
        ({"lookahead": 999, "ambient": True, "window": 999}, "does not work with 'ambient'"),
    ],
)
def test_what_cannot_work_is_refused(chosen, problem):
    with pytest.raises(SettingsError, match=problem):
        Tracker(1000, **chosen)


@pytest.mark.parametrize("zero", [0, "0", "0s", 0.0])
def test_zero_turns_it_off_under_auto(zero):
    samples = whistle(0, 20)[0]
    assert "lookahead" in poletrack.track(samples, 1.0, window="auto").notes[0]
    assert "lookahead" not in poletrack.track(samples, 1.0, window="auto", lookahead=zero).notes[0]


@pytest.mark.parametrize(("start", "hum"), [(0.5, 50), (7.0, 400)])
def test_auto_finds_a_call_under_hum_and_makes_one_burst_of_it(start, hum):
    rate, t = 96_000, np.arange(8 * 96_000) / 96_000
    since = (t - start).clip(0, 0.2)
    call = 0.35 * np.sin(2 * np.pi * (9000 * since + 6000 * since**2)) * (since < 0.2)
    samples = call + 4 * np.sin(2 * np.pi * hum * t) + noise(np.random.default_rng(0), len(t))
    result = poletrack.track(samples, rate, window="auto")
    (track,) = long_tracks(result.rows[abs(result.rows["frequency"] - 10_200) < 1500])
    assert track["time"][[0, -1]] == pytest.approx([start, start + 0.2], abs=0.02)
    (burst,) = of_kind("burst", result.events)
    assert burst["time"] == pytest.approx(start + 0.1, abs=0.02)


@pytest.mark.parametrize("ringing", [[1], [1, -1.2, 0.7]])
def test_auto_finds_a_faint_call_among_loud_clicks(ringing):
    rng, count = np.random.default_rng(0), 400_000
    call = np.pad(0.15 * mode(60_000, 0.05, chirp_rate=1e-7), (100_000, 240_000))
    clicks = lfilter([300.0], ringing, rng.random(count) < 1e-4)
    rows = analyze(call + clicks + noise(rng, count), 1.0, window="auto")
    track = max(long_tracks(rows), key=len)
    assert track["time"][[0, -1]] == pytest.approx([100_000, 160_000], abs=6000)


def test_real_whistles_are_followed_whole(recordings):
    folder = recordings / "whistles"
    assert faint_whistle_coverage(folder) >= 0.8
    assert stepped_whistle_coverage(folder, 3) >= 0.9
    for name in ("faint", "stepped"):
        assert len(poletrack.track(folder / f"{name}.wav", window="auto").events) == 1


def test_gw170817_is_followed(recordings):
    assert inspiral_coverage(recordings / "inspiral", 3) >= 0.7
