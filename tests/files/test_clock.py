"""Time stamps as loggers write them give the true rate, the true gaps and undistorted samples."""

import numpy as np
import pytest

from poletrack import InputError
from poletrack.files._recording import open_recording


@pytest.fixture
def read(tmp_path):
    def read(stamps, values, **options):
        np.savez(tmp_path / "log.npz", time_s=stamps, x=values)
        with open_recording(tmp_path / "log.npz", **options) as recording:
            (samples,) = recording.read()
            assert len(samples) == recording.length
            return recording.channels[0], samples, " ".join(recording.notices)

    return read


@pytest.mark.parametrize(
    ("rate", "places"), [(30, 3), (256, 3), (800, 3), (600, 3), (1500, 3), (44100, 6), (128, 0)]
)
def test_rounded_stamps_leave_the_samples_as_they_are(read, rate, places):
    values = np.random.default_rng(1).standard_normal(5000)
    stream, samples, notices = read(np.round(0.3 + np.arange(5000) / rate, places), values)
    assert stream.rate == pytest.approx(rate, rel=1e-9)
    np.testing.assert_array_equal(samples, values)
    assert "resampled" not in notices


def test_single_precision_stamps(read):
    values = np.random.default_rng(2).standard_normal(100_000)
    stream, samples, _ = read((np.arange(100_000) / 1280 + 900).astype(np.float32), values)
    assert stream.rate == 1280
    np.testing.assert_array_equal(samples, values)


def test_stamps_summed_in_single_precision_do_not_bend_the_rate(read):
    values = np.random.default_rng(2).standard_normal(4096)
    stream, samples, _ = read(np.cumsum(np.full(4096, 1 / 1280, np.float32)), values)
    assert stream.rate == 1280
    np.testing.assert_array_equal(samples, values)


@pytest.mark.parametrize("rate", [480, 250])
def test_stamps_of_five_digits_do_not_jump_at_a_power_of_ten(read, rate):
    values = np.random.default_rng(2).standard_normal(150 * rate)
    stream, samples, _ = read([float(f"{k / rate:.5g}") for k in range(len(values))], values)
    assert stream.rate == rate
    np.testing.assert_array_equal(samples, values)


@pytest.mark.parametrize("share", [0.001, 0.05])
@pytest.mark.parametrize("rate", [1000, 30])
def test_lost_rows_become_gaps_in_their_places(read, share, rate):
    generator = np.random.default_rng(3)
    values = generator.standard_normal(150_000)
    kept = generator.random(len(values)) > share
    kept[[0, -1]], kept[65_000:67_000] = True, False
    stamps = np.round(np.arange(len(values)) / rate, 3)
    stream, samples, notices = read(stamps[kept], values[kept])
    assert stream.rate == pytest.approx(rate, rel=1e-9)
    np.testing.assert_array_equal(samples, np.where(kept, values, np.nan))
    assert "gap" in notices


@pytest.mark.parametrize("jitter", [0.05, 0.3])
def test_jittered_stamps_are_resampled_with_a_notice(read, jitter):
    steps = np.delete(np.arange(140_000), np.s_[70_000:70_500])
    stamps = 5 + (steps + np.random.default_rng(4).uniform(-jitter, jitter, len(steps))) / 200
    stream, samples, notices = read(stamps, np.sin(2 * np.pi * 7 * stamps))
    times = stream.start + np.arange(len(samples)) / stream.rate
    assert stream.rate == pytest.approx(200, rel=1e-5)
    assert np.nanmax(abs(samples - np.sin(2 * np.pi * 7 * times))) < 1e-3
    assert 499 <= np.isnan(samples).sum() <= 502
    assert "resampled" in notices


def test_a_given_rate_overrides_the_stamps_and_keeps_their_gaps(read):
    stamps = np.delete(np.arange(100), [40, 41]) / 10
    stream, samples, notices = read(stamps, np.ones(98), rate=25)
    assert stream.rate == 25
    assert np.flatnonzero(np.isnan(samples)).tolist() == [40, 41]
    assert "overrides" in notices


def test_stamps_that_come_in_bursts_need_a_rate(read):
    stamps = np.arange(900) // 3 * 0.03 + np.arange(900) % 3 * 1e-5
    with pytest.raises(InputError, match=r"uneven.*`rate"):
        read(stamps, np.ones(900))
    assert len(read(stamps, np.ones(900), rate=100)[1]) == 900
