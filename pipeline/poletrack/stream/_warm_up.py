"""Compile the kernels of a stream ahead of the first real window."""

from collections.abc import Container
from functools import cache
from typing import Any

import numpy as np

from poletrack._numba import compiling_beside
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.estimate import Batch, solve
from poletrack.estimate.search import examine
from poletrack.stream._cutter import Cutter
from poletrack.stream.linking import Linker


def compile_kernels(settings: Container[str] = (), cutting: bool = True) -> None:
    """Compile the kernels, or load them from the cache, by analysing a few made-up windows.

    `ambient` and `lookahead` have kernels of their own, which are made if they are in `settings`.
    A process that does no `cutting` is spared half a second.
    """
    _compile_search()
    _compile_solving()
    if cutting:
        _compile_cutting()
    if "ambient" in settings:
        _follow(np.cos(np.arange(1024)) + _noise(), window=1024, ambient=True)
    if "lookahead" in settings:
        _follow(np.cos(np.arange(256)) + _noise()[:256], window=64, lookahead=64)


def compile_search(analysis: Analysis) -> None:
    """Get the search ready if these settings call for it. It takes as long as all the rest."""
    if analysis.method == "search" and not (analysis.ambient or analysis.joint):
        _compile_search()


@cache
def _compile_search() -> None:
    with compiling_beside(_compile_the_rest):
        examine(_noise()[None, :64], 0.0, 0.01)


def _compile_the_rest() -> None:
    _compile_solving()
    _compile_cutting()


def _compile_solving() -> None:
    _follow(
        np.exp(0.7j * np.arange(160)) + 0.1 * np.cumsum(_noise()[:160]), window=160, method="pade"
    )


def _compile_cutting() -> None:
    """Learn a background, whiten, and fill a hole under a band."""
    holed = np.where(np.arange(1024) == 70, np.nan, _noise())
    for samples in (_noise(), _noise() + 1j):
        Cutter(_plan(samples, window=16, whiten=True)).push(np.tile(samples, 2))
    Cutter(_plan(holed, window=128, band=(0.05, 0.15))).push(holed)


def _follow(samples: np.ndarray, **settings: Any) -> None:
    plan = _plan(samples, **settings)
    for piece in Cutter(plan).push(samples):
        if isinstance(piece, Batch):
            Linker(plan).push(solve(piece))


def _plan(samples: np.ndarray, **settings: Any) -> Plan:
    return Plan(Stream("", 1.0, is_complex=samples.dtype.kind == "c"), Analysis(**settings))


def _noise() -> np.ndarray:
    return np.random.default_rng(0).standard_normal(1024)
