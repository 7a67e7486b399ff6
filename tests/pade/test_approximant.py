import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import eigvals, hankel

from pade_helpers import assert_same_points, nearest, noise, true_backward_error
from poletrack import InputError, SettingsError
from poletrack.pade import approximant

POLE_METHODS = ["fast", "dense", "pencil"]
RESIDUE_METHODS = [
    "vandermonde",
    "least-squares",
    "square",
    "product",
    "polynomial",
    "eigenvector",
    "perturbation",
]


def precise_approximant(samples, diagonal):
    """Poles, zeros and residues from mpmath's own Padé solver, at 60 digits."""
    n = len(samples) // 2
    with mpmath.workdps(60):
        p, q = mpmath.pade([mpmath.mpc(s) for s in samples], n if diagonal else n - 1, n)
        poles, zeros = (
            mpmath.polyroots(each[::-1], maxsteps=500, extraprec=200, asc=True) for each in (q, p)
        )
        residues = [
            mpmath.polyval(p[::-1], z, asc=True)
            / mpmath.polyval(q[::-1], z, derivative=True, asc=True)[1]
            * (1 if diagonal else z)
            for z in poles
        ]
    return (np.array([complex(x) for x in each]) for each in (poles, zeros, residues))


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("n", [2, 7])
def test_every_method_agrees_with_high_precision(n, real, diagonal):
    samples = 3e4 * noise(2 * n + diagonal, seed=n, real=real)
    poles, zeros, residues = precise_approximant(samples, diagonal)
    for pole_method in POLE_METHODS:
        for residue_method in RESIDUE_METHODS:
            a = approximant(samples, diagonal=diagonal, poles=pole_method, residues=residue_method)
            # Only the default is polished. The others keep what a small s_0 costs J_n.
            is_default = (pole_method, residue_method) == ("fast", "vandermonde")
            tolerance = 1e-12 if is_default else 1e-8
            assert_same_points(a.poles, poles, tolerance)
            assert_same_points(a.zeros, zeros, tolerance)
            if residue_method == "perturbation":  # a finite difference
                tolerance = 1e-5
            found = a.residues[nearest(poles, a.poles)]
            assert np.linalg.norm(found - residues) < tolerance * np.linalg.norm(residues)


@pytest.mark.parametrize("seed", range(5))
def test_poles_agree_with_the_hankel_pencil(seed):
    s = noise(128, seed)
    expected = eigvals(hankel(s[1:65], s[64:]), hankel(s[:64], s[63:-1]))
    assert_same_points(approximant(s).poles, expected, 1e-8)


@pytest.mark.parametrize("n", [256, 1000])
def test_backward_error_beats_the_paper(n):
    results = [approximant(noise(2 * n, seed)) for seed in range(3)]
    assert np.median([a.backward_error for a in results]) < 3e-17 * n**1.5
    assert {a.fallback for a in results} == {"none"}


def test_backward_error_holds_when_recomputed_from_the_residues():
    errors = [true_backward_error(approximant(noise(512, seed))) for seed in range(5)]
    assert np.median(errors) < 3e-17 * 256**1.5


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("residues", ["vandermonde", "square", "product"])
def test_backward_error_is_that_of_the_reconstruction(residues, diagonal):
    s = noise(64 + diagonal)
    a = approximant(s, diagonal=diagonal, residues=residues)
    error = np.linalg.norm(a.reconstruct() - s) / np.linalg.norm(s)
    assert a.backward_error == pytest.approx(error, rel=1e-6, abs=0)


def test_the_product_formula_owns_up_to_its_explosion():
    assert approximant(noise(512), residues="product").backward_error > 1


@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e200, 1e300])
def test_scale_changes_only_the_residues(scale):
    s = noise(16)
    plain, scaled = approximant(s), approximant(scale * s)
    order = nearest(plain.poles, scaled.poles)
    np.testing.assert_allclose(scaled.poles[order], plain.poles, rtol=1e-10)
    np.testing.assert_allclose(scaled.residues[order] / scale, plain.residues, rtol=1e-8)
    np.testing.assert_allclose(scaled.reconstruct() / scale, s, rtol=1e-10)


@pytest.mark.parametrize(("count", "diagonal", "used"), [(9, False, 8), (10, True, 9)])
def test_a_spare_last_sample_is_left_out(count, diagonal, used):
    s = noise(count)
    np.testing.assert_allclose(approximant(s, diagonal=diagonal).reconstruct(), s[:used])


def test_results_can_be_pickled_and_do_not_share_the_input():
    s = noise(16)
    a = approximant(s)
    s[:] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(a)).zeros, approximant(noise(16)).zeros)


@given(
    st.lists(st.integers(-2, 2), min_size=5, max_size=40)
    | st.lists(st.floats(-1e100, 1e100), min_size=5, max_size=40),
    st.booleans(),
)
def test_any_finite_samples_give_finite_results_and_their_true_error(samples, diagonal):
    a = approximant(samples, diagonal=diagonal)
    assert np.isfinite(np.concatenate([a.poles, a.zeros, a.residues])).all()
    peak = max(np.abs(a.samples).max(), 1e-300)
    missed = np.linalg.norm((a.reconstruct() - a.samples) / peak)
    assert missed == pytest.approx(a.backward_error * np.linalg.norm(a.samples / peak), abs=1e-12)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        ([1, 2, np.nan, 4], "Sample 2 is NaN"),
        ([1, -np.inf, 3, 4], "Sample 1 is infinite"),
        (np.ones((8, 2)), r"shape is \(8, 2\)"),
        (3.0, r"shape is \(\)"),
        ([[1, 2], [3]], "ragged"),
        ([], "Too few samples: 0"),
        ([1, 2, 3], "Too few samples: 3"),
        (np.zeros(2**19 + 1), "Too many samples: 524,289"),
        (["1", "2", "3", "4"], "real or complex numbers"),
        (np.ma.masked_equal([1, 2, 3, 4], 2), "Sample 1 is NaN"),
    ],
)
def test_bad_samples_are_refused_with_the_cause(samples, cause):
    with pytest.raises(InputError, match=cause):
        approximant(samples)


def test_dense_methods_have_a_lower_limit():
    with pytest.raises(InputError, match="at most 8,192"):
        approximant(np.zeros(10_000), poles="pencil")


@pytest.mark.parametrize("option", ["poles", "residues"])
def test_unknown_methods_are_named(option):
    with pytest.raises(SettingsError, match=f"{option}='qr' is unknown"):
        approximant(noise(8), **{option: "qr"})


def test_methods_that_need_the_matrix_say_when_there_is_none():
    s = np.append(0, noise(15))
    for options in ({"poles": "dense"}, {"residues": "product"}, {"residues": "eigenvector"}):
        with pytest.raises(InputError, match="J_n does not exist"):
            approximant(s, **options)
    assert approximant(s, poles="pencil").backward_error < 1e-12
