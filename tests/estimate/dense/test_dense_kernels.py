"""The kernels of the dense fit, against matrices that are written out in full."""

import numpy as np
import pytest

from poletrack import pade
from poletrack.estimate.dense._block import refine_block
from signals import comb, noise


def test_a_block_reaches_the_least_squares_fit_and_its_cramer_rao_bound():
    rng, count = np.random.default_rng(0), 200
    # Two steady modes that are close, one that grows, and one that dies at once.
    true = np.array([0.5j, 0.51j, 0.03 - 2j, -0.4 + 3.1j, -0.01 - 3.1j])

    def waves(exponents):
        origins = np.where(abs(np.exp(exponents)) > 1, count - 1, 0)
        return np.exp((np.arange(count)[:, None] - origins) * exponents)

    samples = waves(true) @ np.full(5, 1000.0) + noise(rng, count, is_complex=True)
    start = true + 1e-3 * noise(rng, 5, is_complex=True)
    exponents, amplitudes, variances, _ = refine_block(
        samples, start, np.full(5, 900 + 0j), np.ones(5)
    )

    columns = waves(exponents)
    jacobian = np.hstack((columns, np.arange(count)[:, None] * columns * amplitudes))
    left = samples - columns @ amplitudes
    assert np.linalg.norm(jacobian @ np.linalg.lstsq(jacobian, left)[0]) ** 2 < 0.3
    bound = np.linalg.inv(jacobian.conj().T @ jacobian).diagonal().real[5:]
    assert variances == pytest.approx(bound, rel=1e-3)


def evidence(samples):
    planes = np.zeros((2, len(samples) + 32))
    planes[:, : len(samples)] = samples.real, samples.imag
    return pade.cancellation(planes, len(samples), np.iscomplexobj(samples), 0.2)


@pytest.mark.parametrize("count", [64, 1024])
@pytest.mark.parametrize("is_complex", [False, True])
def test_cancellation_tells_a_crowd_of_lines_from_noise_of_any_envelope(count, is_complex):
    rng, fading = np.random.default_rng(1), np.exp(-3 * np.arange(count) / count)
    of_noise = [evidence(noise(rng, count, is_complex=is_complex) * fading) for _ in range(500)]
    lines = count // (8 if is_complex else 16)
    of_lines = [evidence(comb(rng, lines, count, 50, is_complex=is_complex)[0]) for _ in range(10)]
    assert max(of_noise) < pade.BEYOND_NOISE < min(of_lines)
