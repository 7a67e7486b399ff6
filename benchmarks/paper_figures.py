"""Redraw the paper's six figures into docs/figures, with the default method added (3 minutes)."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks._report import FIGURES, Report, complex_noise
from benchmarks._signals import compile_pade
from poletrack import pade

SLOW = True

# The number of noise windows at each n. The plots show their median.
TRIALS = {8: 21, 16: 21, 32: 21, 64: 11, 128: 7, 256: 3, 512: 1, 1000: 1}

# Options for `approximant`, and the paper's colour where it has one.
METHODS: dict[str, tuple[dict[str, Any], str]] = {
    "perturbation": ({"poles": "dense", "residues": "perturbation"}, "magenta"),
    "product": ({"poles": "dense", "residues": "product"}, "red"),
    "eigenvector": ({"poles": "dense", "residues": "eigenvector"}, "black"),
    "square": ({"poles": "dense", "residues": "square"}, "grey"),
    "least-squares": ({"poles": "dense", "residues": "least-squares"}, "blue"),
    "default": ({}, "green"),
    "dense J_n": ({"poles": "dense"}, "blue"),
    "pencil": ({"poles": "pencil"}, "darkorange"),
}
POLE_METHODS = ["pencil", "dense J_n", "default"]
RESIDUE_METHODS = list(METHODS)[:6]


@dataclass
class Trial:
    result: pade.Approximant
    seconds: float
    pole_error: float
    residue_error: float


Trials = dict[str, dict[int, list[Trial]]]

CURVES: dict[str, tuple[str, list[str], Callable[[Trial], float]]] = {
    "1-time": ("seconds", POLE_METHODS, lambda trial: trial.seconds),
    "2-poles": ("forward error of poles", POLE_METHODS, lambda trial: trial.pole_error),
    "3-residues": ("forward error of residues", RESIDUE_METHODS, lambda trial: trial.residue_error),
    "4-euler-jacobi": (
        "error of the Euler-Jacobi sum",
        RESIDUE_METHODS,
        lambda trial: pade.euler_jacobi_error(trial.result),
    ),
    "6-backward": (
        "backward error",
        RESIDUE_METHODS[1:],
        lambda trial: trial.result.backward_error,
    ),
}


def run(report: Report) -> None:
    compile_pade()
    FIGURES.mkdir(parents=True, exist_ok=True)
    trials: Trials = {
        name: {n: [attempt(n, seed, options) for seed in range(TRIALS[n])] for n in TRIALS}
        for name, (options, _) in METHODS.items()
    }
    for key, (quantity, names, measure) in CURVES.items():
        medians = {
            name: [np.median([measure(each) for each in trials[name][n]]) for n in TRIALS]
            for name in names
        }
        report.table([quantity, *map(str, TRIALS)], [[name, *medians[name]] for name in names])
        save(draw_curves(quantity, medians), key)
    save(draw_residues(trials), "5-outer-residues")


def attempt(n: int, seed: int, options: dict[str, Any]) -> Trial:
    samples = complex_noise(2 * n, seed)
    start = time.process_time()
    result = pade.approximant(samples, **options)
    return Trial(result, time.process_time() - start, *pade.forward_errors(samples, **options))


def draw_curves(quantity: str, medians: dict[str, list[Any]]) -> Axes:
    axes = new_axes("n", quantity)
    for name, values in medians.items():
        axes.loglog(list(TRIALS), values, ".-", color=METHODS[name][1], label=name)
    if quantity == "backward error":
        n = np.array(list(TRIALS))
        axes.loglog(n, 3e-17 * n**1.5, "b:", label=r"$3 \cdot 10^{-17} n^{3/2}$")
        axes.set_ylim(1e-16, 1e-4)  # The other methods leave by the top.
    return axes


def draw_residues(trials: Trials) -> Axes:
    n = max(TRIALS)
    axes = new_axes(f"|pole|, n = {n}", "log10 |residue|")
    for name, marker in zip(RESIDUE_METHODS, "*x+.o.", strict=True):
        result, colour = trials[name][n][0].result, METHODS[name][1]
        sizes = np.log10(np.maximum(np.abs(result.residues), 5e-324))
        axes.plot(np.abs(result.poles), sizes, marker, color=colour, fillstyle="none", label=name)
    radii = np.linspace(1, 1.3)
    axes.plot(radii, -2 * (n - 1) * np.log10(radii), "r", linewidth=0.7, label="bound")
    axes.set(xlim=(0.95, 1.2), ylim=(-160, 10))
    return axes


def new_axes(xlabel: str, ylabel: str) -> Axes:
    axes = Figure(figsize=(4.6, 3.3), layout="constrained").subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    return axes


def save(axes: Axes, key: str) -> None:
    axes.figure.legend(loc="outside upper center", ncols=4, fontsize=7.5, frameon=False)
    axes.get_figure(root=True).savefig(FIGURES / f"paper-{key}.png", dpi=90)
