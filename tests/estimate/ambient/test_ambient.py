"""Modes under random forces, against those that the simulated structures were built with."""

import tracemalloc

import numpy as np
import pytest
from benchmarks._structures import close_pair, frame, mac, stirred
from benchmarks._weather import knocked
from scipy import signal

import poletrack
from poletrack import SettingsError

RATE = 20.0


def floors(seed=0, seconds=900, structure=None, **options):
    return stirred(np.random.default_rng(seed), structure or frame(), seconds, RATE, **options)


def identify(samples, rate=RATE, **settings):
    return poletrack.track(samples, rate, **{"ambient": True, "joint": True} | settings)


@pytest.mark.parametrize(
    ("structure", "least_mac"), [(frame(), 0.99), (close_pair(), 0.95)], ids=["frame", "pair"]
)
def test_dampings_and_shapes_are_true_and_the_errors_honest(structure, least_mac):
    results = [identify(floors(seed, structure=structure)) for seed in range(20)]
    right = [result for result in results if len(result.rows) == len(structure.frequencies)]
    assert len(right) >= 18
    rows = np.array([result.rows for result in right])
    dampings = 2 * np.pi * structure.frequencies * structure.ratios
    assert rows["frequency"].mean(axis=0) == pytest.approx(structure.frequencies, rel=0.002)
    assert np.mean(rows["damping"] / dampings) == pytest.approx(1, abs=0.04)
    assert np.std(rows["damping"] / dampings) < 0.1
    assert 0.7 < np.std((rows["damping"] - dampings) / rows["damping_std"]) < 1.3
    for k, shape in enumerate(structure.shapes.T):
        assert np.mean([mac(result.shapes[k], shape) for result in right]) > least_mac


def test_a_shape_has_the_modes_power_in_each_channels_units():
    one = frame(storeys=1)._replace(shapes=np.array([[1.0], [-300.0]]))
    samples = floors(structure=one, accelerations=False, noise=0.02)
    result = identify(samples)
    assert abs(result.shapes[0]) == pytest.approx(np.sqrt(2) * samples.std(axis=0), rel=0.1)
    assert result.shapes[0, 1] / result.shapes[0, 0] == pytest.approx(-300, rel=0.01)
    assert result.rows["amplitude"] == pytest.approx([abs(result.shapes).max()])


@pytest.mark.parametrize("pole", [0, 0.95])
@pytest.mark.parametrize("channels", [1, 4])
def test_noise_is_silent(pole, channels):
    white = np.random.default_rng(channels).standard_normal((200 * 3000, channels))
    rows = identify(signal.lfilter([1], [1, -pole], white, axis=0), window=3000, hop=3000).rows
    assert len(set(rows["time"])) <= 0.03 * 200


@pytest.mark.parametrize("kind", ["low-passed", "gusty"])
def test_a_filters_corner_and_a_gust_are_no_modes(kind):
    samples = np.random.default_rng(0).standard_normal((100, 3000))
    if kind == "gusty":
        samples[:, 1000:1050] *= 25
    else:
        samples = signal.sosfilt(signal.butter(8, 0.3, output="sos"), samples.ravel())
    assert len(set(identify(samples.ravel(), window=3000, hop=3000).rows["time"])) <= 3


@pytest.mark.parametrize("length", [1, 100], ids=["knock", "gust"])
def test_ten_times_the_winds_energy_loses_no_mode(length):
    rng = np.random.default_rng(length)
    samples = np.concatenate([knocked(rng, 10, length) for _ in range(30)])
    rows = identify(samples, window="10min", hop="10min").rows
    rows = rows[abs(rows["frequency"] - 4) < 0.05]
    assert len(set(rows["time"])) == 30
    assert np.mean(abs(rows["damping"] - 0.16 * np.pi) < 1.96 * rows["damping_std"]) >= 0.8
    assert np.median(rows["amplitude"]) == pytest.approx(np.sqrt(2 * 11), rel=0.15)


def test_the_real_slab_that_is_struck(recordings):
    """SSI-cov gives 17.8 Hz and 2.9%."""
    (row,) = identify(recordings / "weather" / "slab.csv", None, band=(5, 40)).rows
    assert row["frequency"] == pytest.approx(17.8, rel=0.01)
    assert row["damping_ratio"] == pytest.approx(0.029, abs=0.005)


def test_a_line_that_wanders_is_one_harmonic():
    samples = floors()[:, 4]
    course = 3.3 + 0.05 * np.sin(np.linspace(0, 4 * np.pi, len(samples)))
    rows = identify(samples + 2 * np.cos(2 * np.pi * course.cumsum() / RATE)).rows
    (line,) = rows[abs(rows["frequency"] - 3.3) < 0.3]
    assert line["damping"] == 0
    assert line["frequency"] == pytest.approx(3.3, abs=0.03)
    assert line["frequency_std"] == pytest.approx(course.std(), rel=0.2)


def test_a_harmonic_has_no_damping_and_leaves_the_modes_theirs():
    samples = floors()
    samples += np.outer(np.cos(2 * np.pi * 3.3 * np.arange(len(samples)) / RATE), [1, 0, 2, 1, 1])
    rows = identify(samples).rows
    assert rows["frequency"][rows["damping"] == 0] == pytest.approx([3.3], abs=1e-3)
    assert rows["damping_ratio"][rows["damping"] != 0] == pytest.approx([0.02] * 5, rel=0.3)


def test_a_complex_mode_keeps_the_sign_of_its_frequency():
    forces = np.random.default_rng(0).standard_normal((2, 30_000)).T @ [1, 1j]
    samples = signal.lfilter([1], [1, -np.exp((-0.5 - 2j * np.pi * 3) / RATE)], forces)
    (row,) = identify(samples, joint=False).rows
    assert (row["frequency"], row["damping"]) == pytest.approx((-3, 0.5), abs=0.06)


def test_a_dead_and_a_missing_channel_do_not_stop_the_rest():
    samples = floors(seconds=1800)
    samples[:, 1], samples[20_000:, 3] = 7.0, np.nan
    result = identify(samples, window="10min", hop="5min")
    assert result.tracks["rows"].tolist() == [5] * 5
    assert (result.shapes[:, 1] == 0).all()
    assert (np.isnan(result.shapes[:, 3]) == (result.rows["time"] > 700)).all()
    assert result.gaps[["start", "stop"]].tolist() == [(1000, 1800)]


def test_a_channel_that_sticks_midway_counts_as_missing():
    samples = floors()
    samples[9000:, 2] = 0
    result = identify(samples)
    assert np.array_equal(result.rows, identify(np.delete(samples, 2, axis=1)).rows)
    assert np.isnan(result.shapes[:, 2]).all()


def test_lost_samples_hardly_change_the_damping():
    samples = floors()
    whole = identify(samples).rows
    samples[np.random.default_rng(1).random(len(samples)) < 0.01] = np.nan
    assert identify(samples).rows["damping"] == pytest.approx(whole["damping"], rel=0.1)


def test_a_tracker_gives_the_same_rows_in_any_chunks_and_keeps_no_more_as_it_goes():
    samples = floors(seconds=6000)[:, 4]
    tracker = poletrack.Tracker(RATE, window="5min", hop="5min", ambient=True)
    parts, held = [], []
    tracemalloc.start()
    for chunk in np.array_split(samples, 37):
        parts.append(tracker.push(chunk))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    expected = poletrack.analyze(samples, RATE, window="5min", hop="5min", ambient=True)
    assert len(expected) > 50
    assert np.array_equal(np.concatenate([*parts, tracker.finish()]), expected)
    assert max(held[-9:]) - max(held[:9]) < samples.nbytes / 4


@pytest.mark.parametrize(
    ("name", "rate", "band", "frequencies", "ratios"),
    [
        ("palisaden_first800s.npy", 100, (1, 3), [1.882, 2.421, 2.689], [0.0158, 0.0139, 0.0146]),
        (
            "owt_parked.csv",
            None,
            (0.2, 1.4),
            [0.231, 0.237, 0.738, 1.295, 1.320],
            [0.010, 0.014, 0.010, 0.018, 0.013],
        ),
    ],
)
def test_the_real_structures(recordings, name, rate, band, frequencies, ratios):
    """The building's frequencies are published. The other figures are pyOMA2's SSI-cov's."""
    rows = identify(recordings / "structure" / name, rate, band=band).rows
    assert len(rows) <= len(frequencies) + 1
    nearest = rows[abs(rows["frequency"][:, None] - frequencies).argmin(axis=0)]
    assert nearest["frequency"] == pytest.approx(frequencies, rel=0.01)
    assert nearest["damping_ratio"] == pytest.approx(ratios, abs=0.005)


def test_a_stirred_track_gets_a_note_and_a_tone_or_a_ring_down_none():
    def has_note(samples):
        notes = poletrack.track(samples, RATE, window="6s").notes
        return any("stirred" in note for note in notes)

    t = np.arange(18_000) / RATE
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(t))
    assert has_note(floors(structure=frame(storeys=1), accelerations=False))
    assert not has_note(np.cos(5 * t) + noise)
    assert not has_note(np.exp(-0.05 * (t % 60)) * np.cos(5 * t) + noise)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: poletrack.Tracker(RATE, ambient=True), "needs a `window`"),
        (lambda: identify(np.ones(99), whiten=True), "whiten is for bursts"),
        (lambda: poletrack.Tracker(RATE, ambient=True, window="1d"), "set a narrower band"),
        (lambda: identify(np.ones((999, 257))), "`joint` takes at most 256"),
    ],
)
def test_what_cannot_work_is_refused(call, cause):
    with pytest.raises(SettingsError, match=cause):
        call()
