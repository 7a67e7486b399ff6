"""Compile a stream's numba kernels in advance, so that its first live window is not delayed."""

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
    """Compile the kernels, or load them from the cache, by analysing a few synthetic windows.

    `settings` holds the names of the settings in use. The kernels for `ambient` and `lookahead` are
    compiled only if those names are in it. A process that cuts no samples into windows can pass
    ``cutting=False``, which saves half a second.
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
    """Compile the kernels of the "search" method, if the settings in `analysis` use that method.

    These kernels take as long to compile as all the others together.
    """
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
    """Compile the kernels for background learning, whitening, band filtering and hole filling."""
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
