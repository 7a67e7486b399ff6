"""Each kernel of the engine, beside a slow and obvious version of it."""

import numpy as np
import pytest
from scipy import linalg, optimize, signal

from poletrack import pade
from poletrack._numba import exponential, kernel, load, store
from poletrack.estimate.search import (
    _colour,
    _fft,
    _linalg,
    _model,
    _onset,
    _subband,
    _threshold,
    _waves,
)
from poletrack.estimate.search._equations import fit_amplitudes
from poletrack.estimate.search._records import COMPONENT, workspace
from poletrack.estimate.search._refine import refine
from signals import noise

EXPONENTS = {
    "steady": [0, 300j],
    "damped": [0, -7 + 41j],
    "dies at once": [0, -400 + 41j],
    "grows": [0, 3 - 90j],
    "chirp": [0, -1 + 200j, 30j],
    "modulated": [0, 1 + 150j, -2 + 5j, 3j, 1 - 2j, 0.5j],
}


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def times(count):
    return (np.arange(count) - (count - 1) / 2) / count


def wave(exponent, count):
    return np.exp(np.polynomial.polynomial.polyval(times(count), exponent))


def as_planes(values):
    return np.pad([values.real, values.imag], ((0, 0), (0, 32)))


def loaded(samples, *exponents):
    """Return a trial whose target is the samples, and modes with these exponents."""
    trial, count = workspace().view(np.recarray).trial[0], len(samples)
    equations, budget, target = trial.equations, trial.budget, trial.equations.target
    target.count, target.is_complex = count, np.iscomplexobj(samples)
    target.planes[:, : count + 32], equations.left.planes[1] = as_planes(samples), 0
    equations.dof, equations.floor, equations.target_rss = count, 1e-20, np.sum(abs(samples) ** 2)
    budget.effort, budget.pass_cost, budget.most_steps = np.inf, count, 25
    modes = np.zeros(len(exponents), COMPONENT).view(np.recarray)
    for mode, exponent in zip(modes, exponents, strict=True):
        mode.kind, mode.amplitude = _model.MODE, 0
        mode.exponent[:] = np.pad(exponent, (0, len(mode.exponent) - len(exponent)))
        mode.exponent[0] = -np.log(abs(wave(exponent, count)).max())
        mode.envelope_degree = np.flatnonzero(np.real(exponent)).max(initial=1)
        mode.phase_degree = len(exponent) - 1
    return trial, modes.view(np.ndarray)


@kernel
def exponentiate(values):
    for k in range(0, len(values), 8):
        store(values, k, exponential(load(values, k)))


def test_exponential(rng):
    values = rng.uniform(-299, 299, 800) + 1j * rng.uniform(-100, 100, 800)
    expected = np.exp(values)
    exponentiate(values)
    np.testing.assert_allclose(values, expected, rtol=1e-13)


@pytest.mark.parametrize("count", [301, 4096])
@pytest.mark.parametrize("exponent", EXPONENTS.values(), ids=EXPONENTS)
def test_a_wave_is_the_exponential_of_its_polynomial(exponent, count):
    _, (mode,) = loaded(np.zeros(count), exponent)
    values = np.full((2, count + 32), np.nan)
    _waves.put_wave(values, mode, count)
    expected = np.pad(wave(mode["exponent"], count), (0, 16))
    np.testing.assert_allclose((values[0] + 1j * values[1])[: count + 16], expected, atol=1e-11)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("orders", [2, 3, 5, 6, 11])
def test_moments(rng, orders, is_complex):
    a, b = (noise(rng, 77, is_complex=True) for _ in range(2))
    sums = np.empty(orders, complex)
    _waves.moments(as_planes(a), as_planes(b), is_complex, 77, sums)
    expected = (
        a.conj() * (b if is_complex else b.real) @ np.vander(times(77), orders, increasing=True)
    )
    np.testing.assert_allclose(sums, expected, atol=1e-12)


@pytest.mark.parametrize("count", [16, 77, 16_384])
@pytest.mark.parametrize("p1", [0j, 1e-7j, -6 + 900j, 40 + 3j])
def test_geometric_moments(p1, count):
    sums, p0 = np.empty(3, complex), -abs(p1.real) / 2 + 0.3j
    _waves.geometric_moments(p0, p1, count, sums)
    expected = wave([p0, p1], count) @ np.vander(times(count), 3, increasing=True)
    np.testing.assert_allclose(sums, expected, atol=1e-11 * count)


def test_filter_series(rng):
    samples, taps = noise(rng, 60, is_complex=True), noise(rng, 6, is_complex=True)
    out = np.full((2, 92), np.nan)
    _waves.filter_series(out, as_planes(samples), True, 55, taps)
    expected = np.pad(np.convolve(samples, taps, "valid"), (0, 8))
    np.testing.assert_allclose((out[0] + 1j * out[1])[:63], expected, atol=1e-13)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("span", [2, 16, 33, 100, 1024])
def test_periodogram(rng, span, is_complex):
    samples = noise(rng, span + 5, is_complex=is_complex)
    trial, _ = loaded(samples)
    size = _fft.periodogram(trial.spectrum, trial.budget, trial.equations.target, 5, span, 2)
    shifted = samples[5:] * np.exp(-1j * np.pi * np.arange(span) / size)
    expected = abs(np.fft.fft(shifted, size)) ** 2 / span * 2
    bins = size if is_complex else size // 2
    assert size >= 2 * span
    np.testing.assert_allclose(trial.spectrum.power[0, :bins], expected[:bins], atol=1e-10)


def test_cholesky_solves_with_damping_on_the_schur_complement(rng):
    rows, x = rng.standard_normal((7, 20)), rng.standard_normal(7)
    gram, factor = rows @ rows.T, np.empty((7, 7))
    complement = gram[3:, 3:] - gram[3:, :3] @ np.linalg.solve(gram[:3, :3], gram[:3, 3:])
    damped = gram + 0.3 * np.diag(np.r_[0, 0, 0, complement.diagonal()])
    expected = np.linalg.solve(damped, x)
    _linalg.cholesky(gram, factor, 7, 3, 0.3)
    assert x @ expected == pytest.approx(_linalg.forward(factor, x))
    _linalg.backward(factor, x)
    np.testing.assert_allclose(x, expected)


def columns(modes, count, is_complex):
    waves = np.array([wave(mode["exponent"], count) for mode in modes])
    return waves.T if is_complex else np.concatenate((waves.real, -waves.imag)).T


@pytest.mark.parametrize("is_complex", [False, True])
def test_amplitudes_are_those_of_least_squares(rng, is_complex):
    samples = noise(rng, 100, is_complex=is_complex)
    trial, modes = loaded(samples, [0, -2 + 12j], [0, 15j], EXPONENTS["modulated"])
    rss = fit_amplitudes(modes, trial.equations, trial.budget)
    best, (expected,), *_ = np.linalg.lstsq(columns(modes, 100, is_complex), samples)
    assert rss == pytest.approx(expected)
    np.testing.assert_allclose(modes["amplitude"], best if is_complex else best[:3] + 1j * best[3:])


def test_refinement_finds_the_minimum_and_the_variances_that_scipy_does(rng):
    def model(numbers):
        a, b, p, q = numbers[:8].view(complex)
        return (a * wave([0, p], 100) + b * wave([0, q, 1j * numbers[8]], 100)).real

    truth = np.array([3, 1, -1, 2, -1, 60, 0.5, 70, 4.0])
    samples = model(truth) + 0.05 * noise(rng, 100)
    best = optimize.least_squares(lambda numbers: model(numbers) - samples, truth, xtol=1e-14)
    variances = np.linalg.inv(best.jac.T @ best.jac).diagonal()

    trial, modes = loaded(samples, [0, 59j], [0, 71j, 2j])
    rss = refine(modes, trial.equations, trial.budget, np.inf, 1e-9)
    assert rss == pytest.approx(2 * best.cost)
    np.testing.assert_allclose(modes["exponent"][:, 1], best.x[4:8].view(complex), atol=1e-5)
    np.testing.assert_allclose(modes["damping_variance"], variances[[4, 6]], rtol=1e-3)
    np.testing.assert_allclose(modes["frequency_variance"], variances[[5, 7]], rtol=1e-3)
    assert modes["sweep_variance"][1] == pytest.approx(variances[8], rel=1e-3)


def test_a_sub_band_is_the_block_sums_of_the_shifted_samples_and_has_their_poles():
    samples = wave([0, -2 + 503j], 400) + 0.5 * wave([0, 1 + 508j], 400)
    trial, (site,) = loaded(samples, [0, 500j])
    band = trial.band
    poles, decimation = _subband.solve_band(band, trial.budget, trial.equations.target, site, 16)
    shifted = samples * np.exp(-500j * np.arange(400) / 400)
    np.testing.assert_allclose(band.samples[:16], shifted.reshape(16, 25).sum(axis=1), atol=1e-11)
    strongest = band.poles[band.energies[:poles].argsort()[-2:]]
    found = [_subband.as_exponent(pole, site, decimation, 400) for pole in strongest]
    np.testing.assert_allclose(found, [1 + 508j, -2 + 503j], atol=1e-3)


@pytest.mark.parametrize("count", [16, 30])
def test_the_tests_of_a_short_series_are_those_of_a_hankel_pencil(rng, count):
    def poles(samples):
        n = len(samples) // 2
        hankel = linalg.hankel(samples[:n], samples[n - 1 :])
        return linalg.eigvals(hankel[:, 1:], hankel[:, :-1])

    samples, n = noise(rng, count, is_complex=True), count // 2
    kept, every = 2 * (n - round(n / 8)), poles(samples)
    zeros = np.roots(np.convolve(np.poly(every), samples)[:n])
    distance, *moved = (
        n * abs(every[:, None] - others).min(axis=1)
        for others in (zeros, poles(samples[:kept]), poles(samples[-kept:]))
    )
    tests = np.empty((n, 2))
    pade.nearest_pole_tests(samples, every, tests)
    np.testing.assert_allclose(tests, np.c_[distance, np.maximum(*moved)], rtol=1e-4, atol=1e-6)


def test_levinson(rng):
    samples = signal.lfilter([1], [1, -0.6j, 0.3], noise(rng, 500, is_complex=True))
    covariance = np.correlate(samples, samples, "full")[499:505]
    taps, variances = np.empty(6, complex), np.empty(6)
    assert _colour.levinson(covariance, taps, variances) == 5
    np.testing.assert_allclose(taps[1:], linalg.solve_toeplitz(covariance[:5], -covariance[1:]))
    assert variances[5] == pytest.approx((taps @ covariance.conj() / covariance[0]).real)


@pytest.mark.parametrize("count", [100, 101])
@pytest.mark.parametrize("cycles", [-0.2, 0.7, 1.2, -1.7])
def test_folding_leaves_a_real_mode_as_it_was(cycles, count):
    _, (mode,) = loaded(np.zeros(count), [0, -1 + 2j * np.pi * cycles * count, 4j])
    mode["amplitude"] = 1 + 2j
    before = (mode["amplitude"] * wave(mode["exponent"], count)).real
    _model.fold(mode, count)
    assert 0 < mode["exponent"][1].imag < np.pi * count
    np.testing.assert_allclose((mode["amplitude"] * wave(mode["exponent"], count)).real, before)


@pytest.mark.parametrize(
    ("power", "change"),
    [
        (np.where(np.arange(256) < 90, 1.0, 30.0), 90),
        (np.where(np.arange(256) < 5, 1.0, 300.0), 5),
        (np.where(np.arange(256) < 90, 30.0, 1.0), -1),
        (np.where(np.arange(256) % 80 < 40, 1.0, 30.0), -1),
    ],
    ids=["rise", "early rise", "fall", "pulse train"],
)
def test_a_jump_is_placed_unless_it_comes_again(power, change):
    assert _onset.largest_jump(np.r_[0, power.cumsum()], False) == change


def test_the_chance_of_a_group_of_one_is_that_of_the_tube_formula():
    evidence = _threshold.mode_threshold(128, True, 1.0, 0.001)
    chance = np.exp(_threshold.group_chance(128, True, 256, 1, np.exp(-evidence / 126)))
    assert chance == pytest.approx(0.001, rel=0.15)
