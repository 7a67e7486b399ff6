"""Compile the kernels before the first window has to wait for them."""

import numpy as np

from poletrack.pade._pole_tests import pole_tests
from poletrack.pade._window import solve_window


def compile_kernels() -> None:
    """Run every kernel that `solve_window` and `pole_tests` can reach."""
    samples = np.random.default_rng(0).standard_normal(128)
    samples[0] = 0  # J_n breaks down, so the window is also perturbed and polished.
    window = solve_window(samples)
    pole_tests(window, np.arange(2))
    _ = window.zeros
