"""The memory of a search: one record for each thread, so that no trial allocates.

It has room for the longest window. The pages that shorter ones never touch cost nothing.
"""

import threading
from typing import TypeAlias

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack._lanes import WIDTH
from poletrack._limits import MAX_WINDOW
from poletrack.modes._model import COMPONENT
from poletrack.modes._tuning import (
    CLUSTER,
    MAX_DEGREE,
    MAX_MODES,
    MAX_ORDER,
    WHOLE,
)

Workspace: TypeAlias = np.record

OVERHEAD = 256
"""What a pass over the samples costs beside them, counted in samples."""

MAX_FIXED = 4
"""There is room for a trend, and for three steps or spikes."""

FIT, SAVED, PEAKS, CURRENT, BEST, CANDIDATE, SPARE, MOVED = range(8)
"""The rows of `models`: the fit and a copy to return to; the residual's peaks; and for the lifted
cluster, its models from the one that it had to the one that a step is being tried on."""

SAMPLES, RESIDUAL, SAVED_RESIDUAL, TARGET, TRIAL, SCRATCH, FOLDED, FIXED = range(8)
WAVES = FIXED + MAX_FIXED
"""The rows of `series`. The target is the residual plus the lifted cluster, and the trial is the
target less a model of it. `FOLDED` holds half an FFT. From `FIXED` on come the waves of the trend
and of any steps or spikes, and from `WAVES` on those of the model."""

MAX_COMPONENTS = MAX_MODES + MAX_FIXED
MAX_UNKNOWNS = CLUSTER * (2 + 2 * MAX_DEGREE)
ORDERS = 2 * MAX_DEGREE + 3
STRETCHES = 3 * WIDTH
"""The parts of a window between which the level of its noise may change."""
_ROWS = 2 * MAX_WINDOW // WIDTH

_PEAK = np.dtype([("p1", "c16"), ("energy", "f8"), ("height", "f8")])
_LAYOUT = np.dtype(
    [
        # Planes, as `poletrack._lanes` has them. Their odd lengths spread them over the cache.
        ("series", "f8", (WAVES + CLUSTER, 2, MAX_WINDOW + 11 * WIDTH)),
        ("spectrum", "f8", (2, 2 * MAX_WINDOW + 37 * WIDTH)),
        ("roots", "c16", (_ROWS // 2,)),  # of unity, for the FFT
        ("models", COMPONENT, (MOVED + 1, MAX_COMPONENTS)),
        # The fields of the `Noise`.
        ("colour", "f8", (MAX_WINDOW,)),
        ("lines", "u1", (MAX_WINDOW,)),
        ("table_size", "i8"),
        ("level", "f8"),
        ("ripple", "f8"),  # minus the mean of the colour's logarithm
        ("is_coloured", "?"),
        ("margin", "f8"),  # by which its variance is raised
        # The filter that the samples have been through, and one that is being tried.
        ("taps", "c16", (2 * MAX_ORDER + 1,)),
        ("order", "i8"),
        ("covariance", "c16", (MAX_ORDER + 1,)),
        ("predictor", "c16", (MAX_ORDER + 1,)),
        ("variances", "f8", (MAX_ORDER + 1,)),
        ("extra_taps", "c16", (MAX_ORDER + 1,)),
        ("energies", "f8", (STRETCHES + 1,)),
        ("lengths", "f8", (STRETCHES + 1,)),
        ("in_stream", "?"),
        ("length", "i8"),  # of the window
        # The samples that are being fitted, and the test for a mode in them.
        ("count", "i8"),
        ("is_complex", "?"),
        ("scale", "f8"),  # their unit, in units of the input
        ("floor", "f8"),  # the least variance of the noise
        ("usual", "f8"),  # and its variance by the background
        ("false_alarm", "f8"),
        ("share", "f8"),  # of all frequencies, for which `false_alarm` holds
        ("mode_penalty", "f8"),
        ("sweep_penalty", "f8"),
        # The fit so far. Variances are those of one real number.
        ("components", "i8"),
        ("fixed", "i8"),  # those that are not modes
        ("dof", "i8"),  # degrees of freedom of the residual
        ("rss", "f8"),  # residual sum of squares
        ("ceiling", "f8"),  # the residual's variance away from modulated lines, if there are any
        ("effort", "f8"),  # passes over the samples that are left
        ("reserve", "f8"),  # and those beyond, for peaks that are clear of all modes
        ("epoch", "i8"),  # the round of the search
        ("has_passed_over", "?"),  # a peak, in this round
        # The cluster that is lifted out of the fit, and the best model of it so far.
        ("members", "i8", (CLUSTER,)),
        ("lifted", "i8"),
        ("leakage", "f8"),  # the greatest overlap with a component that is not lifted
        ("target_rss", "f8"),
        ("best_size", "i8"),
        ("best_rss", "f8"),
        ("is_refined", "?"),
        ("has_new_model", "?"),
        ("visited", "u1", (MAX_COMPONENTS,)),
        ("coupling", "f8", (MAX_COMPONENTS,)),
        # Its normal equations. An unknown multiplies unit * t^power * the owner's wave.
        ("unknowns", "i8"),
        ("owner", "i8", (MAX_UNKNOWNS,)),
        ("power", "i8", (MAX_UNKNOWNS,)),
        ("unit", "c16", (MAX_UNKNOWNS,)),
        ("direct", "c16", (CLUSTER, CLUSTER, ORDERS)),  # moments of conj(wave i) * wave j,
        ("mirrored", "c16", (CLUSTER, CLUSTER, ORDERS)),  # of wave i * wave j,
        ("projected", "c16", (CLUSTER, ORDERS)),  # and of conj(wave i) * residual
        ("gram", "f8", (MAX_UNKNOWNS, MAX_UNKNOWNS + 1)),
        ("factor", "f8", (MAX_UNKNOWNS, MAX_UNKNOWNS + 1)),
        ("gradient", "f8", (MAX_UNKNOWNS,)),
        ("step", "f8", (MAX_UNKNOWNS,)),
        ("peaks", _PEAK, (MAX_MODES + 1,)),  # of the residual, highest first
        # A sub-band, and what J_n makes of it.
        ("band", "c16", (WHOLE,)),
        ("poles", "c16", (2 * MAX_MODES,)),
        ("residues", "c16", (MAX_MODES,)),
        ("pole_energies", "f8", (MAX_MODES,)),
        ("tests", "f8", (2 * MAX_MODES, 2)),
    ],
    align=True,
)

_threads = threading.local()


def workspace() -> np.ndarray:
    """This thread's workspace, as an array of one record that begins on a cache line."""
    if not hasattr(_threads, "workspace"):
        memory = np.zeros(_LAYOUT.itemsize + 64, np.uint8)
        work = memory[-memory.ctypes.data % 64 :][: _LAYOUT.itemsize].view(_LAYOUT)
        work["roots"] = np.exp(-2j * np.pi * np.arange(_ROWS // 2) / _ROWS)
        _threads.workspace = work
    return _threads.workspace


@lean_kernel
def copy_models(out: np.ndarray, source: np.ndarray) -> None:
    for j in range(len(source)):
        out[j] = source[j]


@subroutine
def spend(work: Workspace, passes: float) -> None:
    """Count so many passes over the samples against the effort that is left."""
    work.effort -= passes * (work.count + OVERHEAD)


@subroutine
def is_overdrawn(work: Workspace) -> bool:
    """Whether so little is left that no further model is tried, and a fit takes one step."""
    return work.effort < -work.reserve / 2
