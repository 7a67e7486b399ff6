"""`track` and `read` take the rate, start and names from whatever holds the samples."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import soundfile
import xarray as xr
from astropy.table import Table

import poletrack
from poletrack import InputError, SettingsError, Signal

T = np.arange(1500) / 500
X = np.cos(2 * np.pi * np.outer(T, [50, 120])) + np.random.default_rng(0).normal(0, 0.01, (1500, 2))
NOON = datetime(2024, 3, 1, 12, tzinfo=UTC)
DATES = pd.date_range(NOON, periods=len(T), freq="2ms")
AB = {"a": X[:, 0], "b": X[:, 1]}

SOURCES = {
    "signal": (Signal(X, 500, 7, ["a", "b"]), 7),
    "dated signal": (Signal(X, 0.5 * u.kHz, NOON, ["a", "b"]), NOON.timestamp()),
    "index of seconds": (pd.DataFrame(AB, index=7 + T), 7),
    "index of dates": (pd.DataFrame(AB, index=DATES.tz_convert("Asia/Tokyo")), NOON.timestamp()),
    "index of deltas": (pd.DataFrame(AB, index=pd.to_timedelta(7 + T, "s")), 7),
    "column of dates": (pd.DataFrame({"at": DATES, "site": "north"} | AB), NOON.timestamp()),
    "column of time": (pd.DataFrame({"time (ms)": 2 * np.arange(len(T))} | AB), 0),
    "dates as text": (
        pd.DataFrame(AB, index=DATES.tz_convert("Asia/Tokyo").astype(str)),
        NOON.timestamp(),
    ),
    "astropy": (Table({"time": 1000 * T * u.ms} | AB), 0),
    "nullable": (pd.DataFrame(AB, index=T).convert_dtypes(), 0),
    "list of series": ([pd.Series(x, T, name=name) for name, x in AB.items()], 0),
    "dict": ({"t": T} | AB, 0),
    "data array": (xr.DataArray(X.T, {"sensor": ["a", "b"], "time": 7 + T}), 7),
    "dataset": (
        xr.Dataset({name: ("at", x) for name, x in AB.items()}, {"at": DATES.tz_localize(None)}),
        NOON.timestamp(),
    ),
}


@pytest.mark.parametrize(("source", "start"), SOURCES.values(), ids=SOURCES)
def test_rate_start_and_names_are_used(source, start):
    rows = poletrack.track(source, window=250).rows
    for name, samples in AB.items():
        expected = poletrack.analyze(samples, 500, window=250, start=start, stream=name)
        found = rows[rows["stream"] == name]
        assert len(expected) >= 11
        np.testing.assert_allclose(found["frequency"], expected["frequency"], rtol=1e-9)
        np.testing.assert_allclose(found["time"], expected["time"], rtol=0, atol=1e-6)


def test_gwpy(tmp_path):
    """In a process of its own, because importing gwpy changes matplotlib."""
    script = """
import numpy as np, poletrack
from gwpy.timeseries import TimeSeries, TimeSeriesDict
tone = np.cos(2 * np.pi * 50 * np.arange(1000) / 500)
pair = TimeSeriesDict({k: TimeSeries(tone, t0=1e9, sample_rate=500) for k in ("H1", "L1")})
result = poletrack.track(pair, window=1000)
result.plot("pair.png")
print(*result.rows["stream"], *result.rows["time"], *result.rows["frequency"].round(6))
print(poletrack.read(pair).rate, poletrack.read(pair).start, *poletrack.read(pair).names)
one = pair["L1"]
print(poletrack.track(one).synthesize().shape, poletrack.find_modes(one)["frequency"].round())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.splitlines() == [
        "H1 L1 1000000000.999 1000000000.999 50.0 50.0",
        "500.0 1000000000.0 H1 L1",
        "(1000,) [50.]",
    ]


def test_an_array_needs_a_rate_and_time_along_its_first_axis():
    assert set(poletrack.track(X, 500).tracks["stream"]) == {"samples:0", "samples:1"}
    assert np.array_equal(
        poletrack.track(X[:, 0].tolist(), 500).rows, poletrack.analyze(X[:, 0], 500)
    )
    with pytest.raises(InputError, match="`rate="):
        poletrack.track(pd.DataFrame(AB))
    with pytest.raises(InputError, match="`time_axis=1` if it is 1500 samples of 2"):
        poletrack.track(X.T, 500)


def test_rows_that_a_frame_lacks_are_a_gap():
    frame = pd.DataFrame(AB, index=DATES).drop(DATES[700:800])
    (gap,) = poletrack.track(frame, channel="b").gaps
    assert (gap["stream"], gap["missing"], gap["is_filled"]) == ("b", 100, False)
    assert (gap["start"], gap["stop"]) == pytest.approx(NOON.timestamp() + T[[700, 800]], abs=1e-5)


def test_quantities_and_time_deltas_are_converted():
    plain = poletrack.track(X, 500, window=200, hop=50, band=(100, 150), span=(1, 3))
    rich = poletrack.track(
        X * u.m,
        0.5 * u.kHz,
        window=400 * u.ms,
        hop=timedelta(seconds=0.1),
        band=[0.1, 0.15] * u.kHz,
        span=(1000 * u.ms, 3 * u.s),
    )
    assert len(plain.rows) >= 15
    assert np.array_equal(rich.rows, plain.rows)
    with pytest.raises(SettingsError, match="unit"):
        poletrack.track(X, 500 * u.m)


def test_a_file_is_read_whole_or_in_part(tmp_path):
    soundfile.write(path := tmp_path / "pair.wav", X / 2, 500, "DOUBLE")
    signal = poletrack.read(path)
    assert (signal.rate, signal.start, signal.names) == (500, 0, ["pair:0", "pair:1"])
    np.testing.assert_array_equal(signal.samples, X / 2)
    assert np.array_equal(poletrack.track(signal).rows, poletrack.track(path).rows)
    part = poletrack.read(str(path), channel=1, span=(1, 2))
    np.testing.assert_array_equal(part.samples, X[500:1000, 1:] / 2)
    assert repr(part) == "Signal: 500 samples (1 s) at 500 Hz from 1 s, in 1 channel: pair:1"


@pytest.mark.parametrize(
    "source", [None, [], {}, [[1, 2], [3]], np.zeros((20, 3, 2)), {"a": "text"}]
)
def test_what_holds_no_samples_is_refused(source):
    with pytest.raises(InputError):
        poletrack.track(source, 1)


def test_an_unknown_setting_is_refused_with_the_nearest():
    with pytest.raises(SettingsError, match="did you mean 'window'"):
        poletrack.track(X, 500, widow=100)
