"""Poles plus residues, beside the paper's dense eigensolver and dense least squares."""

from functools import partial

import numpy as np
import scipy.linalg

from benchmarks._report import Report, complex_noise, cpu_seconds
from benchmarks._signals import compile_pade
from poletrack import pade

TARGETS = {128: 40, 1000: 120}


def dense_recipe(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's best method, given our fast J_n and LAPACK's fastest rank-revealing solver."""
    c, d = pade.jacobi_matrix(samples)
    poles = np.linalg.eigvals(np.diag(c) + np.diag(d, -1) + np.eye(len(c), k=1))
    outer = np.abs(poles) > 1
    matrix = np.vander(np.where(outer, 1 / poles, poles), len(samples), increasing=True).T
    matrix[:, outer] = matrix[::-1, outer]
    return poles, scipy.linalg.lstsq(matrix, samples, lapack_driver="gelsy")[0]


def run(report: Report) -> None:
    compile_pade()
    dense_recipe(complex_noise(16))
    rows, ratios = [], {}
    for n in (64, 128, 256, 1000):
        methods = (dense_recipe, pade.approximant, pade.solve_window)
        windows = [complex_noise(2 * n, seed) for seed in range(3)]
        dense, polished, raw = np.mean(
            [[cpu_seconds(partial(method, s), 0.1) for method in methods] for s in windows], axis=0
        )
        ratios[n] = dense / polished
        rows.append((n, 1e3 * dense, 1e3 * polished, ratios[n], 1e3 * raw))
    report.table(("n", "dense, ms", "approximant, ms", "ratio", "quick solve, ms"), rows)
    for n, target in TARGETS.items():
        report.at_least(f"speed-up at n = {n}", ratios[n], target)
