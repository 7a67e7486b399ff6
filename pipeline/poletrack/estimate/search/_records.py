"""The records in which a search works. Each thread has one set, so that no trial allocates.

A kernel is given the records that it needs. It writes to those that are marked `Out`, and only
reads the others. There is room for the longest window: pages that are never touched cost nothing.
"""

import threading
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np

from poletrack._numba import WIDTH
from poletrack.core import MAX_WINDOW
from poletrack.estimate.search._tuning import (
    CLUSTER,
    MAX_DEGREE,
    MAX_FIXED,
    MAX_MODES,
    MAX_ORDER,
    STRETCHES,
    SWEEPS,
    WHOLE,
)

_Written = TypeVar("_Written")
Out: TypeAlias = Annotated[_Written, "written"]

_CACHE_LINE = 64
_COMPONENTS = MAX_MODES + MAX_FIXED
_UNKNOWNS = CLUSTER * (2 + 2 * MAX_DEGREE)
ORDERS = 2 * MAX_DEGREE + 1
_ROOTS = MAX_WINDOW // WIDTH


def _record(**fields: Any) -> np.dtype:
    """Return a record type in which it, and each of its long fields, begins on a cache line."""
    formats, offsets, size = [np.dtype(field) for field in fields.values()], [], 0
    for field in formats:
        offsets.append(size + -size % (_CACHE_LINE if field.itemsize >= _CACHE_LINE else 8))
        size = offsets[-1] + field.itemsize
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets}
    return np.dtype(layout | {"itemsize": size + -size % _CACHE_LINE}, align=True)


Component: TypeAlias = np.record
"""A mode, or a fixed wave: the trend, a step or a spike. `_model` gives the formula."""
COMPONENT = _record(
    kind=int,  # `MODE`, or the number of its fixed wave, from `TREND` on
    amplitude=complex,
    exponent=(complex, MAX_DEGREE + 1),
    envelope_degree=int,  # The exponent's real parts are fitted up to this power,
    phase_degree=int,  # and its imaginary parts up to this. 0 pins a real pole to its axis.
    # These are from the last refinement. Variances are relative to that of the noise.
    energy=float,
    centroid=float,  # the mean of t, weighted by energy,
    duration=float,  # and its standard deviation
    support=float,  # Wald's estimate of the residual energy that dropping it would add,
    envelope_support=float,  # or dropping the last term of its envelope,
    phase_support=float,  # or of its phase
    damping_variance=float,
    frequency_variance=float,
    sweep_variance=float,
    covariance=float,  # of frequency and sweep
    # These are from the search.
    pending=float,  # about the energy that refining it again would remove
    leftover=float,  # the variance of the residual round it
    tested_variance=float,  # that, or the noise's if more, when other models were last tried
    tested_support=float,  # its support, when simpler models were last tried
    is_line=bool,  # whatever the colour of the noise
    is_noise=bool,  # It is fitted, but is not to be reported.
    group=int,  # shared by modes that may be one line; otherwise 0
    epoch=int,  # the round of the search in which it took this form
)

Series: TypeAlias = np.record
"""Samples, followed by zeros. The imaginary parts of a real series are zero."""
_SERIES = _record(
    planes=(float, (2, MAX_WINDOW + 11 * WIDTH)),  # An odd length spreads them over the cache.
    count=int,
    is_complex=bool,
)

Samples: TypeAlias = np.record
"""A window as it is searched: scaled, and passed through a whitening filter."""
_SAMPLES = _record(
    filtered=_SERIES,
    scaled=_SERIES,
    scale=float,  # their unit, in units of the input
    share=float,  # of all frequencies, for which `false_alarm` holds
    false_alarm=float,
)

NoiseModel: TypeAlias = np.record
"""What modes are judged against. Variances are those of one real number of the `Samples`."""
_NOISE_MODEL = _record(
    taps=(complex, 2 * MAX_ORDER + 1),  # the whitening filter,
    order=int,  # and its length less one
    colour=(float, MAX_WINDOW),  # These two tables are those of the caller's `Noise`.
    lines=(np.uint8, MAX_WINDOW),
    table_size=int,
    is_coloured=bool,  # whether `colour` applies
    lowest=float,  # its least value, or 1 if that is less
    ripple=float,  # minus the mean of the colour's logarithm
    floor=float,  # the least variance, which is that of rounding
    usual=float,  # the variance according to the stream's background, or 0
    margin=float,  # the factor by which the residual's variance is raised
)

Fit: TypeAlias = np.record
"""The model of the samples so far, what it leaves, and what a further term must gain."""
_FIT = _record(
    residual=_SERIES,
    components=(COMPONENT, _COMPONENTS),
    used=int,  # the components that are in use,
    fixed=int,  # and those of them that are not modes
    count=int,  # the samples that are fitted
    is_complex=bool,
    rss=float,  # the residual sum of squares,
    dof=int,  # and its degrees of freedom
    ceiling=float,  # the residual's variance away from modulated lines, if there are any
    epoch=int,  # the round of the search
    mode_penalty=float,
    sweep_penalty=float,
)

Budget: TypeAlias = np.record
"""The work that a search may still do, counted in samples passed over."""
_BUDGET = _record(
    effort=float,
    reserve=float,  # what may be spent beyond that, on peaks that are clear of all modes
    pass_cost=int,
    most_steps=int,  # in one refinement
)

Equations: TypeAlias = np.record
"""A least-squares problem. An unknown multiplies ``unit * t^power`` times its owner's wave."""
_EQUATIONS = _record(
    target=_SERIES,  # what the cluster is fitted to,
    target_rss=float,
    dof=int,
    floor=float,
    left=_SERIES,  # and what the latest model of it leaves
    waves=(_SERIES, CLUSTER + 1),  # one for each member of the cluster, and a spare
    held=(COMPONENT, CLUSTER + 1),  # the component that each is the wave of
    fixed_waves=(_SERIES, MAX_FIXED),
    moved=(COMPONENT, CLUSTER),  # the cluster after a trial step
    unknowns=int,
    owner=(int, _UNKNOWNS),
    power=(int, _UNKNOWNS),
    unit=(complex, _UNKNOWNS),
    factors=(complex, _UNKNOWNS),  # the unit, times the amplitude unless that is the unknown
    direct=(complex, (CLUSTER, CLUSTER, ORDERS)),  # the moments of conj(wave i) * wave j,
    mirrored=(complex, (CLUSTER, CLUSTER, ORDERS)),  # of wave i * wave j,
    projected=(complex, (CLUSTER, ORDERS)),  # and of conj(wave i) * left
    gram=(float, (_UNKNOWNS, _UNKNOWNS + 1)),
    factor=(float, (_UNKNOWNS, _UNKNOWNS + 1)),
    gradient=(float, _UNKNOWNS),
    step=(float, _UNKNOWNS),
)

SubBand: TypeAlias = np.record
"""A decimated copy of the bins round a mode, and what J_n makes of it."""
_SUB_BAND = _record(
    samples=(complex, WHOLE),
    poles=(complex, 2 * MAX_MODES),
    residues=(complex, MAX_MODES),
    energies=(float, MAX_MODES),
    tests=(float, (2 * MAX_MODES, 2)),  # each pole's doublet distance and instability
    solved_poles=int,  # in all the sub-bands of this window
    taps=_SERIES,
)

Spectrum: TypeAlias = np.record
"""The latest periodogram, in the first row of `power`, and what its FFT needs."""
_SPECTRUM = _record(
    power=(float, (2, 2 * MAX_WINDOW + 37 * WIDTH)), folded=_SERIES, roots=(complex, _ROOTS)
)

Trial: TypeAlias = np.record
"""A cluster that is lifted out of the fit, its rival models, and the means to try them."""
_TRIAL = _record(
    current=(COMPONENT, CLUSTER),  # the cluster as it was lifted,
    lifted=int,  # its size,
    members=(int, CLUSTER),  # and where in the fit it came from
    leakage=float,  # its greatest overlap with a component that is not lifted
    coupling=(float, _COMPONENTS),  # each component's overlap with it
    was_lifted=(np.uint8, _COMPONENTS),
    best=(COMPONENT, CLUSTER),
    best_size=int,
    best_rss=float,
    is_refined=bool,  # whether the best model has been refined,
    has_new_model=bool,  # and whether it is another than the one that was lifted
    candidate=(COMPONENT, _COMPONENTS),
    site=COMPONENT,  # the place in the spectrum that the trial is about
    guess=COMPONENT,
    spare=_SERIES,
    equations=_EQUATIONS,
    band=_SUB_BAND,
    spectrum=_SPECTRUM,
    budget=_BUDGET,
)

Peaks: TypeAlias = np.record
"""The peaks of the residual, highest first."""
_PEAKS = _record(
    listed=(np.dtype([("p1", complex), ("energy", float), ("height", float)]), MAX_MODES + 1),
    modes=(COMPONENT, MAX_MODES),  # the same as modes, each with its height as its `support`
    found=int,
    has_passed_over=bool,  # whether one of them was left for the next round
    periodogram=(float, 2 * MAX_WINDOW),  # of the whole residual,
    bins=int,  # and its size
    summits=(int, 2 * MAX_WINDOW + 1),  # the bins of the latest periodogram's local maxima
    site=COMPONENT,
    earlier_fit=_FIT,  # to return to, if a group of them is not significant
)

Rival: TypeAlias = np.record
"""Noise of another colour or level, which may describe the weakest modes more briefly."""
_RIVAL = _record(
    series=_SERIES,  # the residual, plus the modes that have been given back to it
    filtered=_SERIES,
    is_open=(np.uint8, _COMPONENTS),  # whether a mode may still be given back,
    turn=(float, _COMPONENTS),  # and when it was
    covariance=(complex, MAX_ORDER + 1),
    predictor=(complex, MAX_ORDER + 1),
    variances=(float, MAX_ORDER + 1),
    taps=(complex, MAX_ORDER + 1),  # the best predictor so far
    edges=(int, STRETCHES + 1),
    energies=(float, STRETCHES + 1),
    lengths=(float, STRETCHES + 1),
)

Sweeps: TypeAlias = np.record
"""The residual's transforms under several sweeps, in which faint peaks are sought."""
_SWEEPS = _record(
    powers=(float, 2 * STRETCHES + 1),  # of the residual's stretches
    even=_SERIES,  # the residual at one level
    turn=_SERIES,  # what takes one step of sweep out of a series
    swept=_SERIES,
    transforms=(_record(planes=(float, (2, 2 * MAX_WINDOW + 13 * WIDTH))), 2 * SWEEPS + 1),
    highest=(float, 2 * MAX_WINDOW),  # in each bin, the height under the best sweep
    sums=(float, 2 * MAX_WINDOW + 1),  # of the heights without a sweep, up to each bin
    summits=(int, 2 * MAX_WINDOW + 1),  # the bins of the local maxima of `highest`
    size_of_fft=int,
    bins=int,  # those of it that count,
    a_bin=float,  # and those in one bin of the window
    is_complex=bool,
    weight=float,  # the sum of the samples' weights
    mean_power=float,  # of noise in a bin
    delay=complex,  # what undoes the turn of a steady tone's phase from one bin to the next
    site=COMPONENT,
)

_WORKSPACE = _record(
    samples=_SAMPLES,
    noise=_NOISE_MODEL,
    fit=_FIT,
    trial=_TRIAL,
    peaks=_PEAKS,
    rival=_RIVAL,
    sweeps=_SWEEPS,
)

_threads = threading.local()


def workspace() -> np.ndarray:
    """Return this thread's records, as the fields of an array of one element."""
    if not hasattr(_threads, "workspace"):
        memory = np.zeros(_WORKSPACE.itemsize + _CACHE_LINE, np.uint8)
        work = memory[-memory.ctypes.data % _CACHE_LINE :][: _WORKSPACE.itemsize].view(_WORKSPACE)
        work["trial"]["spectrum"]["roots"] = np.exp(-2j * np.pi * np.arange(_ROOTS) / (2 * _ROOTS))
        _threads.workspace = work
    return _threads.workspace
