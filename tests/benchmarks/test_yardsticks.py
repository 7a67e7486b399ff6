"""The bounds and the peers against which accuracy and speed are measured."""

import numpy as np
import pytest
from benchmarks._signals import draw

from benchmarks import peers

COUNT = 256


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bound_of_a_steady_tone_is_the_closed_form(is_complex):
    case = draw(np.random.default_rng(0), [60.3], 30, count=COUNT, is_complex=is_complex)
    variance = (6 if is_complex else 12) / (1000 * (COUNT**2 - 1))
    frequency, damping = case.cramer_rao()[:, 0]
    assert [2 * np.pi * frequency, damping] == pytest.approx([variance**0.5] * 2, rel=0.02)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", peers.PEERS)
def test_peers_report_in_our_units_and_signs(name, is_complex):
    t = np.arange(COUNT)
    frequency, damping = (
        [-0.11 if is_complex else 0.11, 0.32],
        [0.0, 0.0 if name == "FFT" else 0.01],
    )
    waves = [3, 2] * np.exp(np.outer(t, 2j * np.pi * np.array(frequency) - damping))
    samples = waves.sum(axis=1) + 1e-4 * np.random.default_rng(0).standard_normal(COUNT)
    try:
        found = np.sort(peers.PEERS[name](samples if is_complex else samples.real, 2))
    except ImportError as error:
        pytest.skip(str(error))
    assert found["frequency"] == pytest.approx(frequency, abs=0.02 / COUNT)
    assert found["amplitude"] == pytest.approx([3, 2], rel=0.02)
    if name != "FFT":
        assert found["damping"] == pytest.approx(damping, abs=1e-4)
