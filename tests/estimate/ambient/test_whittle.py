"""The kernels of the ambient fit, against the definitions that they abbreviate."""

import numpy as np
import pytest

from poletrack.estimate.ambient import _whittle

LENGTH = 500


def mean_periodogram(height, half_width, centre, bins, is_real):
    """The transform of the correlation under the window's triangle, lag by lag."""
    lags = np.arange(1 - LENGTH, LENGTH)
    onward = height * np.exp(2 * np.pi * (1j * centre - half_width) * abs(lags) / LENGTH)
    correlation = np.where(lags < 0, onward.conj(), np.where(lags > 0, onward, height.real))
    correlation = 2 * correlation.real if is_real else correlation
    waves = np.exp(-2j * np.pi * np.outer(bins, lags) / LENGTH)
    return np.pi / LENGTH * (waves @ (correlation * (1 - abs(lags) / LENGTH))).real


def fit(powers, bins, is_real, start):
    axis = np.linspace(-1, 1, len(bins))
    groups = _whittle.Groups(bins, np.ones(len(bins)), powers, axis, LENGTH, is_real)
    unknowns = np.array(start, float)
    free = np.full(len(start), np.inf)
    cost, _, variances = _whittle.fit(groups, unknowns, 1, unknowns.copy(), free)
    return cost, unknowns, variances


@pytest.mark.parametrize("is_real", [False, True])
@pytest.mark.parametrize("half_width", [0.3, 4.0])
def test_the_mean_periodogram_gives_back_its_mode(is_real, half_width):
    bins = np.arange(5.0, 120)
    powers = mean_periodogram(900 + 20j, half_width, 40.3, bins, is_real) + 2
    cost, unknowns, _ = fit(powers, bins, is_real, [500, 0, 1.5 * half_width, 40.5, 3])
    assert cost < 0.02
    assert unknowns[2:4] == pytest.approx([half_width, 40.3], abs=0.05 * half_width + 0.03)


def test_the_variances_invert_fishers_information():
    bins, truth = np.arange(5.0, 120), np.array([900, 20, 4, 40.3, 2])

    def model(p):
        return mean_periodogram(complex(p[0], p[1]), p[2], p[3], bins, True) + p[4]

    steps = 1e-5 * np.eye(5)
    slopes = np.array([np.log(model(truth + h) / model(truth - h)) / 2e-5 for h in steps])
    variances = fit(model(truth), bins, True, truth)[2]
    assert variances == pytest.approx(np.linalg.inv(slopes @ slopes.T).diagonal(), rel=1e-4)


def test_groups_cover_the_bins_and_are_single_at_a_pole():
    powers = np.random.default_rng(0).exponential(size=1000)
    centres, counts, means = _whittle.grouped(100, powers, np.array([-2 + 400j]), 16)
    parts = np.split(np.arange(1000), np.cumsum(counts).astype(int)[:-1])
    assert centres == pytest.approx([100 + part.mean() for part in parts])
    assert means == pytest.approx([powers[part].mean() for part in parts])
    assert (counts.sum(), counts.max()) == (1000, 16)
    assert set(counts[abs(centres - 400) < 8]) == {1}
