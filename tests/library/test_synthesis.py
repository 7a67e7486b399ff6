import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import poletrack
from poletrack import InputError

TIMES = np.linspace(-50, 150, 8001)
ROWS = st.fixed_dictionaries(
    {
        "track": st.integers(0, 2),
        "time": st.floats(0, 100),
        "frequency": st.floats(0, 10),
        "damping": st.floats(-1e3, 1e3) | st.floats(-1, 1),
        "amplitude": st.floats(0, 5),
        "phase": st.floats(-4, 4),
        "chirp_rate": st.floats(-1, 1),
    }
)


@settings(max_examples=200)
@given(st.lists(ROWS, min_size=1, max_size=8, unique_by=lambda row: (row["track"], row["time"])))
def test_no_track_exceeds_twice_its_amplitude(rows):
    table = pd.DataFrame(rows)
    most = 2 * table.groupby("track")["amplitude"].max().sum()
    assert abs(poletrack.synthesize(table, TIMES, is_complex=True)).max() <= most * (1 + 1e-9)


def test_two_clicks_come_back_as_two_clicks():
    t = np.arange(30_000) / 1000
    clicks = sum(
        0.5 * (t >= at) * np.exp(-40 * abs(t - at)) * np.sin(2 * np.pi * 100 * (t - at))
        for at in (5, 25)
    )
    result = poletrack.track(clicks + np.random.default_rng(0).normal(0, 0.001, len(t)), 1000)
    rows = result.rows[result.rows["snr_db"] > 25]
    sparse = rows[[0, -1]]
    for samples in (result.synthesize(), *(poletrack.synthesize(r, t) for r in (rows, sparse))):
        assert 0 < abs(samples).max() < 0.6
        assert abs(samples[6000:24_000]).max() < 0.002


def test_a_given_hop_ends_a_lone_row():
    row = {"frequency": 1, "damping": 0, "amplitude": 1, "phase": 0, "chirp_rate": 0}
    table = pd.DataFrame({"track": [0, 1], "time": [0, 100]} | row)
    samples = poletrack.synthesize(table, TIMES, is_complex=True, hop="2s")
    np.testing.assert_allclose(abs(samples[np.isin(TIMES, [-3, -1, 1, 3])]), [0, 1, 0.5, 0])
    with pytest.raises(InputError, match="'damping' is not a finite"):
        poletrack.synthesize(table.assign(damping=np.nan), TIMES)


def test_a_pause_stays_silent():
    t = np.arange(8000) / 1000
    tone = np.sin(2 * np.pi * 87 * t) * (abs(t - 3.35) > 0.35)
    result = poletrack.track(tone + np.random.default_rng(0).normal(0, 0.01, len(t)), 1000)
    assert abs(result.synthesize()[3200:3500]).max() < 0.05
