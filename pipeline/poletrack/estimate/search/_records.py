"""The search's working memory, as numpy records, allocated once for each thread.

A compiled kernel is passed the records that it needs. It writes to the arguments that are annotated
with `Out`, and only reads the others. The records are sized for the longest window, which costs
nothing for shorter windows, because untouched pages of memory are never mapped.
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
"""The annotation for an argument that a kernel writes to. A test checks these annotations."""

_CACHE_LINE = 64
_COMPONENTS = MAX_MODES + MAX_FIXED
_UNKNOWNS = CLUSTER * (2 + 2 * MAX_DEGREE)
ORDERS = 2 * MAX_DEGREE + 1
_ROOTS = MAX_WINDOW // WIDTH


def _record(**fields: Any) -> np.dtype:
    """Return a record dtype that is aligned to a cache line, as is each of its large fields."""
    formats, offsets, size = [np.dtype(field) for field in fields.values()], [], 0
    for field in formats:
        offsets.append(size + -size % (_CACHE_LINE if field.itemsize >= _CACHE_LINE else 8))
        size = offsets[-1] + field.itemsize
    layout: Any = {"names": list(fields), "formats": formats, "offsets": offsets}
    return np.dtype(layout | {"itemsize": size + -size % _CACHE_LINE}, align=True)


Component: TypeAlias = np.record
"""One term of the model: a mode, or a fixed waveform (the trend, a step or a spike). The module
`_model` gives a mode's formula."""
COMPONENT = _record(
    kind=int,  # `MODE`, or `TREND` plus the index of the component's fixed waveform
    amplitude=complex,
    exponent=(complex, MAX_DEGREE + 1),
    envelope_degree=int,  # the highest power of t whose real coefficient is fitted
    phase_degree=int,  # the same for the imaginary coefficients; 0 keeps the pole real
    # The last refinement sets the next fields. Variances are relative to the noise variance.
    energy=float,
    centroid=float,  # the mean of t, weighted by energy
    duration=float,  # the standard deviation of t, weighted by energy
    support=float,  # the Wald estimate of the rise in residual energy if the mode were dropped
    envelope_support=float,  # the same if only the envelope's highest term were dropped
    phase_support=float,  # the same if only the phase's highest term were dropped
    damping_variance=float,
    frequency_variance=float,
    sweep_variance=float,
    covariance=float,  # of frequency and sweep
    # The search sets the remaining fields.
    pending=float,  # the estimated residual energy that another refinement would remove
    leftover=float,  # the variance of the residual in the bins around the mode
    tested_variance=float,  # max(leftover, noise variance) when richer models were last tried
    tested_support=float,  # the support, in nats, when simpler models were last tried
    is_line=bool,  # whether the mode is certainly a line, whatever the noise's spectrum
    is_noise=bool,  # whether the mode is attributed to noise, and so is fitted but not reported
    group=int,  # a number shared by close modes that may be one line; otherwise 0
    epoch=int,  # the round of the search in which the component got its current form
)

Series: TypeAlias = np.record
"""A sequence of samples, padded with zeros. The two rows of `planes` hold the real and the
imaginary parts. For a real series the imaginary parts are zero."""
_SERIES = _record(
    # The length is an odd number of SIMD vectors, so that the rows map to different cache sets.
    planes=(float, (2, MAX_WINDOW + 11 * WIDTH)),
    count=int,
    is_complex=bool,
)

Samples: TypeAlias = np.record
"""The samples of the window being searched, after scaling and after the whitening filter."""
_SAMPLES = _record(
    filtered=_SERIES,
    scaled=_SERIES,
    scale=float,  # the factor that converts scaled samples back to the input's units
    share=float,  # the fraction of all frequencies to which `false_alarm` applies
    false_alarm=float,
)

NoiseModel: TypeAlias = np.record
"""The model of the noise against which modes are tested. Variances are per real or imaginary part,
in the units of the scaled samples."""
_NOISE_MODEL = _record(
    taps=(complex, 2 * MAX_ORDER + 1),  # the whitening filter
    order=int,  # the filter's number of taps, minus one
    colour=(float, MAX_WINDOW),  # `colour` and `lines` are copied from the caller's `Noise`.
    lines=(np.uint8, MAX_WINDOW),
    table_size=int,
    is_coloured=bool,  # whether `colour` applies
    lowest=float,  # the minimum of `colour`, capped at 1
    ripple=float,  # minus the mean of the logarithm of `colour`
    floor=float,  # the minimum variance, which is that of rounding error
    usual=float,  # the variance learnt from the stream's recent past, or 0
    margin=float,  # a safety factor on the variance that is estimated from the residual
)

Fit: TypeAlias = np.record
"""The current model of a window: its components, its residual, and the penalties that a further
mode or sweep must overcome."""
_FIT = _record(
    residual=_SERIES,
    components=(COMPONENT, _COMPONENTS),
    used=int,  # the number of components in use
    fixed=int,  # the number of components that are not modes
    count=int,  # the number of samples that are fitted
    is_complex=bool,
    rss=float,  # the residual sum of squares
    dof=int,  # the residual's degrees of freedom
    ceiling=float,  # the residual's variance away from modulated lines; infinite without any
    epoch=int,  # the round of the search
    mode_penalty=float,
    sweep_penalty=float,
)

Budget: TypeAlias = np.record
"""The work that a search may still do, measured as a number of samples processed."""
_BUDGET = _record(
    effort=float,
    reserve=float,  # the allowed overdraft, for peaks that do not overlap any fitted mode
    pass_cost=int,
    most_steps=int,  # the maximum number of steps in one refinement
)

Equations: TypeAlias = np.record
"""The least-squares problem for one cluster of modes. Each real unknown is a coefficient of
``unit * t^power`` in the amplitude or the exponent of the mode with the index `owner`."""
_EQUATIONS = _record(
    target=_SERIES,  # the series that the cluster is fitted to
    target_rss=float,
    dof=int,
    floor=float,
    left=_SERIES,  # the target minus the latest model of the cluster
    waves=(_SERIES, CLUSTER + 1),  # the waveform of each member of the cluster, and a spare
    held=(COMPONENT, CLUSTER + 1),  # the component from which each waveform was computed
    fixed_waves=(_SERIES, MAX_FIXED),
    moved=(COMPONENT, CLUSTER),  # the cluster after a trial step
    unknowns=int,
    owner=(int, _UNKNOWNS),
    power=(int, _UNKNOWNS),
    unit=(complex, _UNKNOWNS),
    factors=(complex, _UNKNOWNS),  # `unit`, times the mode's amplitude if `power` is above 0
    direct=(complex, (CLUSTER, CLUSTER, ORDERS)),  # the moments of conj(wave i) * wave j
    mirrored=(complex, (CLUSTER, CLUSTER, ORDERS)),  # the moments of wave i * wave j
    projected=(complex, (CLUSTER, ORDERS)),  # the moments of conj(wave i) * left
    gram=(float, (_UNKNOWNS, _UNKNOWNS + 1)),
    factor=(float, (_UNKNOWNS, _UNKNOWNS + 1)),
    gradient=(float, _UNKNOWNS),
    step=(float, _UNKNOWNS),
)

SubBand: TypeAlias = np.record
"""The decimated samples of a narrow band around a mode, with their Padé poles and residues."""
_SUB_BAND = _record(
    samples=(complex, WHOLE),
    poles=(complex, 2 * MAX_MODES),
    residues=(complex, MAX_MODES),
    energies=(float, MAX_MODES),
    tests=(float, (2 * MAX_MODES, 2)),  # each pole's doublet distance and instability
    solved_poles=int,  # the number of poles computed in all the sub-bands of this window
    taps=_SERIES,
)

Spectrum: TypeAlias = np.record
"""The most recent periodogram, in the first row of `power`, and the FFT's working arrays."""
_SPECTRUM = _record(
    power=(float, (2, 2 * MAX_WINDOW + 37 * WIDTH)), folded=_SERIES, roots=(complex, _ROOTS)
)

Trial: TypeAlias = np.record
"""The state of one model selection: the cluster of modes that was taken ("lifted") out of the fit,
the best model of it so far, the candidate being tested, and working memory."""
_TRIAL = _record(
    current=(COMPONENT, CLUSTER),  # the cluster as it was taken from the fit
    lifted=int,  # the number of components in `current`
    members=(int, CLUSTER),  # the index in the fit of each component of `current`
    leakage=float,  # the cluster's largest overlap with a component outside it
    coupling=(float, _COMPONENTS),  # each component's overlap with the cluster
    was_lifted=(np.uint8, _COMPONENTS),
    best=(COMPONENT, CLUSTER),
    best_size=int,
    best_rss=float,
    is_refined=bool,  # whether the cluster was refined before the selection began
    has_new_model=bool,  # whether a candidate has replaced the original cluster as the best model
    candidate=(COMPONENT, _COMPONENTS),
    site=COMPONENT,  # the mode, or the frequency, that the trial is about
    guess=COMPONENT,
    spare=_SERIES,
    equations=_EQUATIONS,
    band=_SUB_BAND,
    spectrum=_SPECTRUM,
    budget=_BUDGET,
)

Peaks: TypeAlias = np.record
"""The peaks of the residual's periodograms, highest first, and working memory to find them."""
_PEAKS = _record(
    listed=(np.dtype([("p1", complex), ("energy", float), ("height", float)]), MAX_MODES + 1),
    modes=(COMPONENT, MAX_MODES),  # the listed peaks as modes, with the height in `support`
    found=int,
    has_passed_over=bool,  # whether a peak was postponed to the next round
    periodogram=(float, 2 * MAX_WINDOW),  # the periodogram of the whole residual
    bins=int,  # the size of `periodogram`
    summits=(int, 2 * MAX_WINDOW + 1),  # the bins of the latest periodogram's local maxima
    site=COMPONENT,
    earlier_fit=_FIT,  # the fit to restore if an added group of modes is not significant
)

Rival: TypeAlias = np.record
"""The working memory for an alternative noise model, with another spectrum or a changing level,
which may explain the weakest modes with a shorter description length."""
_RIVAL = _record(
    series=_SERIES,  # the residual, plus the modes that have been added back to it
    filtered=_SERIES,
    is_open=(np.uint8, _COMPONENTS),  # whether each mode may still be added back to the residual
    turn=(float, _COMPONENTS),  # the step at which each mode was added back
    covariance=(complex, MAX_ORDER + 1),
    predictor=(complex, MAX_ORDER + 1),
    variances=(float, MAX_ORDER + 1),
    taps=(complex, MAX_ORDER + 1),  # the best predictor so far
    edges=(int, STRETCHES + 1),
    energies=(float, STRETCHES + 1),
    lengths=(float, STRETCHES + 1),
)

Sweeps: TypeAlias = np.record
"""The FFTs of the residual after dechirping at several rates, in which faint peaks are sought."""
_SWEEPS = _record(
    powers=(float, 2 * STRETCHES + 1),  # the mean power of each segment of the residual
    even=_SERIES,  # the residual, with its segments scaled to the same level
    turn=_SERIES,  # the chirp whose product with a series removes one `SWEEP_STEP` of sweep
    swept=_SERIES,
    transforms=(_record(planes=(float, (2, 2 * MAX_WINDOW + 13 * WIDTH))), 2 * SWEEPS + 1),
    highest=(float, 2 * MAX_WINDOW),  # each bin's power over the noise's, at the best chirp rate
    sums=(float, 2 * MAX_WINDOW + 1),  # the cumulative sums of the clipped heights at chirp rate 0
    summits=(int, 2 * MAX_WINDOW + 1),  # the bins of the local maxima of `highest`
    size_of_fft=int,
    bins=int,  # the number of FFT bins in use: half of them for real samples
    a_bin=float,  # the number of bins of the padded FFT in one bin of the window
    is_complex=bool,
    weight=float,  # the sum of the samples' weights
    mean_power=float,  # the mean noise power in a bin
    delay=complex,  # the phasor that cancels a steady tone's phase step between adjacent bins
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
    """Return this thread's working memory for the search, as a structured array of one element."""
    if not hasattr(_threads, "workspace"):
        memory = np.zeros(_WORKSPACE.itemsize + _CACHE_LINE, np.uint8)
        work = memory[-memory.ctypes.data % _CACHE_LINE :][: _WORKSPACE.itemsize].view(_WORKSPACE)
        work["trial"]["spectrum"]["roots"] = np.exp(-2j * np.pi * np.arange(_ROOTS) / (2 * _ROOTS))
        _threads.workspace = work
    return _threads.workspace
