"""The changes that the search makes to a fit: add a mode, simplify one, or elaborate it."""

import math

import numpy as np

from poletrack._jit import subroutine
from poletrack.modes._challengers import (
    copy_incumbent,
    try_challenger,
    try_merged,
    try_modulated,
    try_poles,
    try_split,
    try_swept,
)
from poletrack.modes._chirp import dechirp
from poletrack.modes._clusters import gather
from poletrack.modes._contest import (
    close_contest,
    crown,
    doubt,
    holds_more_than_noise,
    judge,
    left_by,
    open_contest,
    term_penalty,
)
from poletrack.modes._model import (
    begin_mode,
    degree,
    is_modulated,
    is_tangled,
    set_degrees,
)
from poletrack.modes._noise import variance_at
from poletrack.modes._refine import refine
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
    CHALLENGER,
    INCUMBENT,
    RESIDUAL,
    SPARE,
    Workspace,
    copy_models,
)


@subroutine
def add_mode(work: Workspace, peak: np.record, on_trust: bool) -> bool:
    """Fit a mode to a peak of the residual, and keep it if it is significant or `on_trust`."""
    challenger, mode = work.models[CHALLENGER], work.models[SPARE, 0]
    gain = seed(work, RESIDUAL, peak, mode)
    if gain < peak.energy / 4:  # It was another mode's leakage.
        return False
    gather(work, mode, NEIGHBOURS if work.effort > 0 and not on_trust else 0, COUPLED, False)
    variance = variance_at(work, mode, work.rss - gain, work.freedom)
    is_broad = abs(mode.exponent[1].real) > math.pi
    is_hopeless = gain < 2 * GATE * work.mode_penalty * variance and not work.lifted
    if is_hopeless and not (is_broad or on_trust):
        return False
    open_contest(work)
    size = copy_incumbent(work) + 1
    challenger[size - 1] = mode
    rss = refine(work, challenger[:size], math.inf, DECIDED if size > 1 else CONVERGED)
    if on_trust:
        crown(work, size, rss)
        return close_contest(work)
    judge(work, challenger[size - 1], size, rss)

    # A chirp must become one now, or its other peaks would become modes. A pole explains at most
    # two thirds of a chirp that is several bins wide.
    if work.effort > 0:
        gain, left = work.rss - rss, left_by(work, challenger[:size], challenger[size - 1])
        is_partial = FAR * LOCAL_BINS * left > gain and holds_more_than_noise(left, variance)
        is_broad = abs(challenger[size - 1].exponent[1].real) > math.pi
        if (is_partial or is_broad) and GATE * dechirp(
            work, RESIDUAL, peak, challenger[size - 1]
        ) > gain:
            try_challenger(work, mode, size)

    # A line's modulation may have stood in for this neighbour.
    for j in range(work.lifted):
        if is_modulated(work.models[INCUMBENT, j]):
            copy_incumbent(work)
            challenger[size - 1] = mode
            set_degrees(challenger[j], 1, 1, work.count)
            challenger[j].reviewed = math.inf
            try_challenger(work, mode, size)
            break
    return close_contest(work)


@subroutine
def simplify(work: Workspace, mode: np.record) -> bool:
    """Drop a mode or its last terms, or pin it to the real axis, if that is as good."""
    challenger, site = work.models[CHALLENGER], work.models[SPARE, 0]
    nats = 2 * variance_at(work, mode, work.rss, work.freedom)
    margin = CLEARLY if is_tangled(mode) else 1 + 2 * work.mode_penalty / work.freedom
    is_doubtful = mode.support < margin * work.mode_penalty * nats
    envelope, phase = _supported_degrees(work, mode, nats)
    nyquist = math.pi * work.count
    axis = nyquist * np.rint(mode.exponent[1].imag / nyquist)
    is_near_axis = abs(mode.exponent[1].imag - axis) < math.pi + abs(mode.exponent[1].real) / 2
    may_pin = is_near_axis and phase > 0 and not work.is_complex
    is_simpler = envelope + phase < mode.envelope_degree + mode.phase_degree
    # A mode that has won before is not tried again on much the same evidence.
    is_defended = 0.8 < mode.support / nats / mode.defended < 1.25
    if work.effort < 0 and mode.support > work.mode_penalty * nats / 2 and is_tangled(mode):
        return False
    if is_defended or not (is_doubtful or is_simpler or may_pin):
        return False

    mode.defended = mode.support / nats
    work.models[SPARE, 0] = mode
    size = _lift(work, site)
    if is_simpler:
        copy_incumbent(work)
        set_degrees(challenger[0], envelope, phase, work.count)
        try_challenger(work, site, size)
    if may_pin:
        copy_incumbent(work)
        begin_mode(challenger[0], complex(site.exponent[1].real, axis), work.count)
        challenger[0].exponent[0] += 1j * axis * (0.5 - 0.5 / work.count)  # real at every sample
        challenger[0].phase_degree = 0
        try_challenger(work, site, size)
    if is_doubtful:
        copy_models(challenger, work.models[INCUMBENT, 1:size])
        try_challenger(work, site, size - 1)
    return close_contest(work)


@subroutine
def _supported_degrees(work: Workspace, mode: np.record, nats: float) -> tuple[int, int]:
    """A mode's degrees, less one if a last term does not pay. A nat takes the energy `nats`."""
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
    variance = variance_at(work, mode, work.rss, work.freedom)
    if not max(mode.leftover, variance) < mode.reviewed / 2:  # Nothing new can be seen.
        return False
    is_unexplained = holds_more_than_noise(mode.leftover, variance)
    if not (is_unexplained or is_tangled(mode) or is_modulated(mode)):
        return False
    if work.in_stream and 2 * LOCAL_BINS * mode.leftover > mode.energy and not is_tangled(mode):
        return False  # It is one of a crowd, and no model of it alone would explain much.
    mode.reviewed = max(mode.leftover, variance)
    work.models[SPARE, 0] = mode
    size = _lift(work, site)
    incumbent_rss = work.best_rss
    is_suspect = doubt(work, work.models[INCUMBENT, :size], variance, 1.0) > 0
    if is_suspect:
        try_merged(work, site)
    if size > 1 and (is_unexplained or is_suspect):
        try_swept(work, site)
    if is_unexplained:
        try_modulated(work, copy_incumbent(work), 0, incumbent_rss)

    # More modes cannot beat a line whose phase alone explains it. A stream, which has to keep up,
    # takes the first better model for that.
    best = work.models[BEST, : work.best_size]
    is_open = not (work.in_stream and work.has_winner)
    is_left = is_open and holds_more_than_noise(left_by(work, best, site), variance)
    is_puzzling = is_left or is_suspect or best[0].envelope_degree > 1
    if room > 0 and (is_puzzling or (is_open and size > 1)):
        if site.phase_degree in (1, 2):
            try_split(work, site, variance)
        if is_puzzling or degree(best[0]) > 1:
            try_poles(work, site, variance, room)
    return close_contest(work)


@subroutine
def _lift(work: Workspace, site: np.record) -> int:
    """Open a contest for a copy of a mode of the fit, with that mode first."""
    gather(work, site, NEIGHBOURS + 1, COUPLED / 2, False)
    open_contest(work)
    return work.lifted
