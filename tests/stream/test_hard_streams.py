"""Whatever the samples, rows are finite, nothing raises, and a plain tone after them is found."""

import numpy as np
import pytest

from poletrack import analyze, classify_poles, find_modes
from signals import mode, noise


def hard_samples(rng, count):
    """Pieces of the signals that break solvers, end to end, at any scale."""
    k = np.arange(count)
    is_complex = rng.random() < 0.3
    tone = mode(count, rng.choice([0, 0.125, 0.25, 0.5, rng.random() / 2]), is_complex=is_complex)
    white = noise(rng, count, is_complex=is_complex)
    kinds = [
        0 * tone,
        0 * tone + 1,
        tone,
        tone * k,
        tone * np.exp(-rng.uniform(0, 0.5) * k),
        np.sign(tone.real) + 0 * tone,
        np.round(3 * tone + 0.3 * white),
        white,
        white**5,
        np.cumsum(np.cumsum(white)),
        tone * (k % rng.integers(2, 200) == 0),
        np.cos(k**2 * rng.uniform(0, 0.01)) + 0 * tone,
    ]
    samples = kinds[rng.integers(len(kinds))].copy()
    for start in rng.integers(0, count, rng.integers(3)):
        samples[start:] = kinds[rng.integers(len(kinds))][start:] * 10.0 ** rng.integers(-12, 12)
    return samples * rng.choice([1, 1, 1e-21, 1e-250, 1e250])


def assert_finite(table):
    for name in table.dtype.names:
        assert table[name].dtype.kind not in "fc" or np.isfinite(table[name]).all(), name


@pytest.mark.parametrize("seed", range(4))
def test_windows(seed):
    rng, counts = np.random.default_rng(seed), np.zeros(3)
    for count in rng.integers(16, 130, 60):
        samples = hard_samples(rng, count)
        assert_finite(modes := find_modes(samples))
        assert_finite(by_pade := find_modes(samples, method="pade"))
        assert_finite(poles := classify_poles(samples))
        counts += len(modes), len(by_pade), len(poles)
    assert (counts > 20).all()


@pytest.mark.parametrize("seed", range(16))
def test_streams(seed):
    rng = np.random.default_rng(seed)
    samples = hard_samples(rng, 1200)
    samples[rng.integers(0, 1200, rng.integers(3))] = np.nan
    options = [
        {"window": int(rng.integers(16, 70))},
        {"window": 200, "band": (0.2, 0.26)},
        {"window": 20, "hop": 30, "whiten": True},
        {"window": int(rng.integers(16, 70)), "lookahead": 500},
    ]
    # The tone is brief, and comes when the noise has been learnt anew, so that `whiten` keeps it.
    later = noise(rng, 20_000, is_complex=np.iscomplexobj(samples))
    later[19_000:19_300] += 30 * mode(300, 0.23, is_complex=np.iscomplexobj(samples))
    rows = analyze(np.concatenate([samples, later]), 1.0, **options[seed % 4])
    assert_finite(rows)
    assert (abs(rows["frequency"][abs(rows["time"] - 20_350) < 200] - 0.23) < 0.005).any()
