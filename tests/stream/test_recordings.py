"""Real recordings give their published or independently measured answers."""

import numpy as np
import pytest
import soundfile
from scipy.io import loadmat

from poletrack import analyze, find_modes, synthesize


def strongest(rows, low, high):
    """The strongest row of each window, among those from `low` to `high` Hz."""
    rows = rows[(low < rows["frequency"]) & (rows["frequency"] < high)]
    rows = rows[np.lexsort((-rows["snr_db"], rows["time"]))]
    return rows[np.unique(rows["time"], return_index=True)[1]]


def between(rows, start, stop):
    return rows[(start <= rows["time"]) & (rows["time"] <= stop)]


def test_mains(recordings):
    samples, rate = soundfile.read(recordings / "grid/enf_whu_001_ref.wav")
    rows = analyze(samples, rate, window=256, hop=128)
    line = rows[np.abs(rows["frequency"] - 50) < 0.5]
    assert len(line) == (len(samples) - 256) // 128 + 1
    assert len(set(line["track"])) == 1
    assert 49.95 < line["frequency"].min() < line["frequency"].max() < 50.05


def test_grid_oscillation_grows_and_decays(recordings):
    samples = loadmat(recordings / "grid/isone_case3row.mat")["num"][:, 14]
    line = strongest(analyze(samples, 30, window="10s", hop="1s", band=(0.5, 2)), 0.9, 1.4)
    assert np.median(between(line, 55, 120)["frequency"]) == pytest.approx(1.13, abs=0.03)
    assert np.median(between(line, 55, 75)["damping"]) == pytest.approx(-0.11, abs=0.03)
    assert np.median(between(line, 105, 120)["damping"]) == pytest.approx(0.12, abs=0.03)


def test_hammer(recordings):
    samples = loadmat(recordings / "structure/vtb_case1.mat")["Time_chan_2"].ravel()
    rows = analyze(samples, 1280, window=512, hop=128)
    assert np.median(strongest(rows, 200, 220)["frequency"]) == pytest.approx(212.09, abs=0.05)
    assert np.median(strongest(rows, 200, 220)["damping"]) == pytest.approx(1.17, abs=0.05)
    assert np.median(strongest(rows, 30, 40)["frequency"]) == pytest.approx(34.04, abs=0.05)


@pytest.mark.parametrize("column", range(6))
def test_building(recordings, column):
    samples = np.load(recordings / "structure/palisaden_first800s.npy")[:, column]
    rows = analyze(samples, 100, window="15s", hop="5s", band=(1.5, 3.2))
    for frequency in (1.882 if column % 2 else 2.421, 2.689):
        line = strongest(rows, frequency - 0.13, frequency + 0.13)
        assert len(line) >= 20
        assert np.median(line["frequency"]) == pytest.approx(frequency, rel=0.01)


def test_magnetic_resonance(recordings):
    samples, rate = np.load(recordings / "mrs/hlsvd_press_fid.npy"), 3906.25
    modes = find_modes(samples, rate)
    fit = synthesize(modes, np.arange(len(samples)) / rate, is_complex=True)
    assert np.linalg.norm(samples - fit) <= 0.052 * np.linalg.norm(samples)
    for frequency, damping in [(94.2, 11.3), (105.9, 10.6), (170.9, 10.4)]:
        line = modes[np.abs(modes["frequency"] - frequency).argmin()]
        assert line["frequency"] == pytest.approx(frequency, abs=0.5)
        assert line["damping"] == pytest.approx(damping, rel=0.25)


def test_bat(recordings):
    contents = loadmat(recordings / "bat/batsig.mat")
    rows = analyze(contents["batsig"].ravel(), contents["fs"], window=48, hop=4)
    for time, harmonics in {0.8: (25.3, 49.7), 1.2: (21.6, 42.6), 1.6: (18.3, 36.8)}.items():
        near = between(rows, time / 1e3 - 3e-5, time / 1e3 + 3e-5)
        for kilohertz in harmonics:
            line = strongest(near, 850 * kilohertz, 1150 * kilohertz)
            assert np.median(line["frequency"]) == pytest.approx(1e3 * kilohertz, rel=0.03)


def test_hippocampus(recordings):
    samples = np.load(recordings / "lfp/neurodsp_sample_data_2.npy")
    rows = analyze(samples, 1000, window="1s", hop="0.5s", band=(2, 30))
    theta = strongest(rows, 5, 8)
    assert np.median(rows["frequency"]) == pytest.approx(6.5, abs=0.3)
    assert len(theta) > 0.7 * 299
