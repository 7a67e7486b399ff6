"""The paper's constructions, theorem and error tests."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from pade_helpers import assert_same_points, nearest, noise
from poletrack import InputError, SettingsError
from poletrack.pade import (
    approximant,
    euler_jacobi_error,
    forward_errors,
    jacobi_matrix,
    outer_residue_ratio,
    perturbation_curves,
)

C = [Fraction(26, 3), Fraction(119, 15), Fraction(274, 35), Fraction(491, 63), Fraction(70, 9)]
D = [Fraction(14, 9), Fraction(36, 25), Fraction(54, 49), Fraction(50, 81)]


def five_powers(count):
    return [sum(a * z**k for a, z in enumerate(range(6, 11), 1)) for k in range(count)]


def eigenvalues(matrix):
    c, d = (np.asarray(each, complex) for each in matrix)
    return np.linalg.eigvals(np.diag(c) + np.diag(d, -1) + np.eye(len(c), k=1))


@pytest.mark.parametrize("count", [10, 11, 40])
@pytest.mark.parametrize("scale", [1, Fraction(-3, 7)])
def test_the_exact_recurrence_is_exact_and_stops_at_the_true_degree(count, scale):
    c, d = jacobi_matrix([scale * s for s in five_powers(count)], recurrence="exact")
    assert (list(c), list(d)) == (C, D)


def test_the_exact_recurrence_does_not_overflow_on_numpy_integers():
    assert list(jacobi_matrix(np.array(five_powers(10)), recurrence="exact").c) == C


def test_the_fast_path_finds_the_five_powers():
    a = approximant(five_powers(10))
    order = np.argsort(a.poles.real)
    np.testing.assert_allclose(a.poles[order], [6, 7, 8, 9, 10], rtol=1e-6)
    np.testing.assert_allclose((a.residues / a.poles)[order], [1, 2, 3, 4, 5], rtol=1e-5)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_three_recurrences_give_the_matrix_of_the_poles(diagonal):
    s = noise(20 + diagonal, real=True)
    exact = jacobi_matrix(s, diagonal=diagonal, recurrence="exact")
    assert_same_points(eigenvalues(exact), approximant(s, diagonal=diagonal, poles="pencil").poles)
    for recurrence in ("fast", "h"):
        c, d = jacobi_matrix(s, diagonal=diagonal, recurrence=recurrence)
        np.testing.assert_allclose(c, exact.c.astype(float), rtol=1e-8)
        np.testing.assert_allclose(d, exact.d.astype(float), rtol=1e-8)


@pytest.mark.parametrize("recurrence", ["fast", "h", "exact"])
@pytest.mark.parametrize("samples", [[0, 1, 2, 5, 1, 3], [1, 2, 4, 5, 1, 3]])
def test_a_zero_divisor_is_reported(recurrence, samples):
    with pytest.raises(InputError, match="J_n does not exist"):
        jacobi_matrix(samples, recurrence=recurrence)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        ([1, 2j, 3, 4], "Sample 1 is 2j"),
        ([1, 2, np.nan, 4], "Sample 2 is nan"),
        (np.ones((4, 4)), "shape"),
        ([1] * 514, "at most 512"),
    ],
)
def test_the_exact_recurrence_refuses_what_it_cannot_take(samples, cause):
    with pytest.raises(InputError, match=cause):
        jacobi_matrix(samples, recurrence="exact")


def test_an_unknown_recurrence_is_named():
    with pytest.raises(SettingsError, match="recurrence='qd'"):
        jacobi_matrix(noise(8), recurrence="qd")


@pytest.mark.parametrize("real", [False, True])
def test_curves_run_from_the_poles_to_the_zeros(real):
    s = noise(24, real=real)
    a = approximant(s, poles="dense")
    start, nudged, end = perturbation_curves(s, [0, 1e-7, 1e9])
    assert_same_points(start, a.poles)
    assert_same_points(end[np.abs(end) < 1e6], a.zeros, 1e-6)
    assert np.abs(end).max() == pytest.approx(1e9)
    slopes = (a.residues / (s[0] * a.poles))[nearest(start, a.poles)]
    np.testing.assert_allclose((nudged - start) / 1e-7, slopes, rtol=1e-5, atol=1e-5)


def test_curves_keep_their_identity_over_long_steps():
    s = noise(24)
    c, d = jacobi_matrix(s)
    start, end = perturbation_curves(s, [0, 100])
    followed = start
    for tau in np.geomspace(1e-3, 100, 1000):
        roots = eigenvalues((c + tau * np.eye(12)[0], d))
        followed = roots[nearest(followed, roots)]
    np.testing.assert_allclose(end, followed, atol=1e-8)


@pytest.mark.parametrize("tau", [[np.nan], [[1.0]], [1j], 1.0])
def test_curves_need_real_steps(tau):
    with pytest.raises(InputError, match="tau must be"):
        perturbation_curves(noise(8), tau)


@pytest.mark.parametrize("diagonal", [False, True])
def test_forward_errors_rank_the_methods(diagonal):
    s = noise(128 + diagonal)
    fast = forward_errors(s, diagonal=diagonal)
    crude = forward_errors(s, diagonal=diagonal, poles="dense", residues="perturbation")
    assert 0 < fast.poles < crude.poles < 1e-10
    assert 0 < fast.residues < 1e-12 < crude.residues < 1e-4


def test_forward_errors_show_ill_conditioning():
    chirp = np.cos(0.3 * np.arange(128) + 2e-3 * np.arange(128) ** 2)
    assert forward_errors(chirp).poles > 1000 * forward_errors(noise(128, real=True)).poles


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("first", [3.0, 0.0])
def test_the_euler_jacobi_sum_notices_a_wrong_residue(first, diagonal):
    a = approximant(np.append(first, noise(63 + diagonal)), diagonal=diagonal)
    assert euler_jacobi_error(a) < 1e-12
    assert euler_jacobi_error(replace(a, _amplitudes=a._amplitudes * 1.01 + 0.01)) > 1e-3


def test_outer_residues_obey_their_bound_unless_rounding_swamps_them():
    s = noise(512)
    a = approximant(s)
    outer = np.abs(a.poles) > 1
    largest = np.max(np.abs(a.residues[outer]) * np.abs(a.poles[outer]) ** 510)
    assert outer_residue_ratio(a) == pytest.approx(largest / np.sqrt(np.mean(np.abs(s) ** 2)))
    assert outer_residue_ratio(a) < 100 < outer_residue_ratio(approximant(s, residues="product"))


def test_silence_passes_every_test():
    a = approximant(np.zeros(16))
    assert forward_errors(np.zeros(16)) == (0, 0)
    assert a.backward_error == euler_jacobi_error(a) == outer_residue_ratio(a) == 0
