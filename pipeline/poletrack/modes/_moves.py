"""The changes that the search makes to a fit: add a mode, simplify one, or elaborate it."""

import math

import numpy as np

from poletrack._jit import subroutine
from poletrack.modes._candidates import (
    copy_current,
    try_candidate,
    try_merged,
    try_modulated,
    try_poles,
    try_split,
    try_swept,
)
from poletrack.modes._chirp import dechirp
from poletrack.modes._clusters import gather
from poletrack.modes._model import (
    begin_mode,
    degree,
    is_collinear,
    is_modulated,
    set_degrees,
)
from poletrack.modes._noise import variance_at
from poletrack.modes._refine import refine
from poletrack.modes._selection import (
    ambiguity,
    begin_selection,
    compare,
    end_selection,
    holds_more_than_noise,
    left_by,
    select,
    term_penalty,
)
from poletrack.modes._subband import seed
from poletrack.modes._tuning import (
    CLEARLY,
    CONVERGED,
    COUPLED,
    DECIDED,
    FAR,
    GATE,
    LOCAL_BINS,
    NEIGHBOURS,
)
from poletrack.modes._workspace import (
    BEST,
    CANDIDATE,
    CURRENT,
    RESIDUAL,
    SPARE,
    Workspace,
    copy_models,
)


@subroutine
def add_mode(work: Workspace, peak: np.record, is_forced: bool) -> bool:
    """Fit a mode to a peak of the residual, and keep it if it is significant or `is_forced`."""
    candidate, mode = work.models[CANDIDATE], work.models[SPARE, 0]
    gain = seed(work, RESIDUAL, peak, mode)
    if gain < peak.energy / 4:  # It was another mode's leakage.
        return False
    gather(work, mode, NEIGHBOURS if work.effort > 0 and not is_forced else 0, COUPLED, False)
    variance = variance_at(work, mode, work.rss - gain, work.dof)
    is_broad = abs(mode.exponent[1].real) > math.pi
    is_too_weak = gain < 2 * GATE * work.mode_penalty * variance and not work.lifted
    if is_too_weak and not (is_broad or is_forced):
        return False
    begin_selection(work)
    size = copy_current(work) + 1
    candidate[size - 1] = mode
    rss = refine(work, candidate[:size], math.inf, DECIDED if size > 1 else CONVERGED)
    if is_forced:
        select(work, size, rss)
        return end_selection(work)
    compare(work, candidate[size - 1], size, rss)

    # A chirp must become one now, or its other peaks would become modes. A pole explains at most
    # two thirds of a chirp that is several bins wide.
    if work.effort > 0:
        gain, left = work.rss - rss, left_by(work, candidate[:size], candidate[size - 1])
        is_partial = FAR * LOCAL_BINS * left > gain and holds_more_than_noise(left, variance)
        is_broad = abs(candidate[size - 1].exponent[1].real) > math.pi
        if (is_partial or is_broad) and GATE * dechirp(
            work, RESIDUAL, peak, candidate[size - 1]
        ) > gain:
            try_candidate(work, mode, size)

    # A line's modulation may have stood in for this neighbour.
    for j in range(work.lifted):
        if is_modulated(work.models[CURRENT, j]):
            copy_current(work)
            candidate[size - 1] = mode
            set_degrees(candidate[j], 1, 1, work.count)
            candidate[j].tested_variance = math.inf
            try_candidate(work, mode, size)
            break
    return end_selection(work)


@subroutine
def simplify(work: Workspace, mode: np.record) -> bool:
    """Drop a mode or its last terms, or pin it to the real axis, if that is as good."""
    candidate, site = work.models[CANDIDATE], work.models[SPARE, 0]
    nats = 2 * variance_at(work, mode, work.rss, work.dof)
    margin = CLEARLY if is_collinear(mode) else 1 + 2 * work.mode_penalty / work.dof
    is_marginal = mode.support < margin * work.mode_penalty * nats
    envelope, phase = _supported_degrees(work, mode, nats)
    nyquist = math.pi * work.count
    axis = nyquist * np.rint(mode.exponent[1].imag / nyquist)
    is_near_axis = abs(mode.exponent[1].imag - axis) < math.pi + abs(mode.exponent[1].real) / 2
    may_pin = is_near_axis and phase > 0 and not work.is_complex
    is_simpler = envelope + phase < mode.envelope_degree + mode.phase_degree
    # A mode that was kept before is not tried again on much the same evidence.
    is_unchanged = 0.8 < mode.support / nats / mode.tested_support < 1.25
    if work.effort < 0 and mode.support > work.mode_penalty * nats / 2 and is_collinear(mode):
        return False
    if is_unchanged or not (is_marginal or is_simpler or may_pin):
        return False

    mode.tested_support = mode.support / nats
    work.models[SPARE, 0] = mode
    size = _lift(work, site)
    if is_simpler:
        copy_current(work)
        set_degrees(candidate[0], envelope, phase, work.count)
        try_candidate(work, site, size)
    if may_pin:
        copy_current(work)
        begin_mode(candidate[0], complex(site.exponent[1].real, axis), work.count)
        candidate[0].exponent[0] += 1j * axis * (0.5 - 0.5 / work.count)  # real at every sample
        candidate[0].phase_degree = 0
        try_candidate(work, site, size)
    if is_marginal:
        copy_models(candidate, work.models[CURRENT, 1:size])
        try_candidate(work, site, size - 1)
    return end_selection(work)


@subroutine
def _supported_degrees(work: Workspace, mode: np.record, nats: float) -> tuple[int, int]:
    """A mode's degrees, less a last term that is insignificant. `nats` is the energy of a nat."""
    envelope, phase = mode.envelope_degree, mode.phase_degree
    cost = term_penalty(work, envelope, phase)
    if envelope > 1 and mode.envelope_support / nats < cost - term_penalty(
        work, envelope - 1, phase
    ):
        return envelope - 1, phase
    if phase > 1 and mode.phase_support / nats < cost - term_penalty(work, envelope, phase - 1):
        return envelope, phase - 1
    return envelope, phase


@subroutine
def elaborate(work: Workspace, mode: np.record, room: int) -> bool:
    """Try other models of a mode that leaves more than noise, or that is a piece of a line.

    There is `room` for so many more modes.
    """
    site = work.models[SPARE, 0]
    variance = variance_at(work, mode, work.rss, work.dof)
    if not max(mode.leftover, variance) < mode.tested_variance / 2:  # Nothing new can be seen.
        return False
    is_unexplained = holds_more_than_noise(mode.leftover, variance)
    if not (is_unexplained or is_collinear(mode) or is_modulated(mode)):
        return False
    if work.in_stream and 2 * LOCAL_BINS * mode.leftover > mode.energy and not is_collinear(mode):
        return False  # It is one of a crowd, and no model of it alone would explain much.
    mode.tested_variance = max(mode.leftover, variance)
    work.models[SPARE, 0] = mode
    size = _lift(work, site)
    current_rss = work.best_rss
    is_suspect = ambiguity(work, work.models[CURRENT, :size], variance, 1.0) > 0
    if is_suspect:
        try_merged(work, site)
    if size > 1 and (is_unexplained or is_suspect):
        try_swept(work, site)
    if is_unexplained:
        try_modulated(work, copy_current(work), 0, current_rss)

    # More modes cannot improve on a line whose phase alone explains it. A stream, which has to
    # keep up, takes the first better model for that.
    best = work.models[BEST, : work.best_size]
    is_open = not (work.in_stream and work.has_new_model)
    is_left = is_open and holds_more_than_noise(left_by(work, best, site), variance)
    is_unsettled = is_left or is_suspect or best[0].envelope_degree > 1
    if room > 0 and (is_unsettled or (is_open and size > 1)):
        if site.phase_degree in (1, 2):
            try_split(work, site, variance)
        if is_unsettled or degree(best[0]) > 1:
            try_poles(work, site, variance, room)
    return end_selection(work)


@subroutine
def _lift(work: Workspace, site: np.record) -> int:
    """Begin a selection for a copy of a mode of the fit, with that mode first."""
    gather(work, site, NEIGHBOURS + 1, COUPLED / 2, False)
    begin_selection(work)
    return work.lifted
