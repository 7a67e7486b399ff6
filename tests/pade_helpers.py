"""Inputs and comparisons for the tests of poletrack.pade."""

import numpy as np


def noise(count, seed=0, real=False):
    parts = np.random.default_rng(seed).standard_normal((2, count))
    return parts[0] if real else parts[0] + 1j * parts[1]


def nearest(points, others):
    """For each point, the index of the nearest of `others`."""
    return np.abs(points[:, None] - others).argmin(axis=1)


def assert_same_points(found, expected, tolerance=1e-9):
    assert len(found) == len(expected)
    if len(found):
        order = nearest(expected, found)
        assert len(set(order)) == len(order)
        np.testing.assert_allclose(found[order], expected, rtol=tolerance, atol=tolerance)


def true_backward_error(approximant):
    """The error of ``s[k] = sum(residues * poles**(k-1))``, computed without the solver."""
    z, s = approximant.poles.astype(np.clongdouble), approximant.samples
    terms, model = approximant.residues / z, np.empty_like(s)
    for k in range(len(s)):
        model[k] = terms.sum()
        terms *= z
    return np.linalg.norm(model - s) / np.linalg.norm(s)
