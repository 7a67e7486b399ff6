"""The changes that the search tries on a cluster: add a mode, drop one, modulate it or split it."""

import cmath
import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack.modes._chirp import dechirp
from poletrack.modes._clusters import gather, parameters
from poletrack.modes._contest import (
    close_contest,
    crown,
    doubt,
    judge,
    open_contest,
    term_penalty,
)
from poletrack.modes._equations import subtract
from poletrack.modes._model import (
    MODE,
    begin_mode,
    degree,
    is_modulated,
    is_tangled,
    separation,
    set_degrees,
)
from poletrack.modes._modulation import curvature, may_sweep, modulate
from poletrack.modes._noise import variance_at
from poletrack.modes._refine import refine
from poletrack.modes._subband import as_exponent, leftover, seed, solve_band
from poletrack.modes._tuning import (
    CLUSTER,
    COUPLED,
    DECIDED,
    GATE,
    LOCAL_BINS,
    MAX_DEGREE,
    NEIGHBOURS,
    SUB_BAND,
)
from poletrack.modes._workspace import (
    BEST,
    CHALLENGER,
    INCUMBENT,
    RESIDUAL,
    SPARE,
    TARGET,
    TRIAL,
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
    open_contest(work)
    size = _challenger_from(work, INCUMBENT, work.lifted) + 1
    challenger[size - 1] = mode
    rss = refine(work, challenger[:size], math.inf, DECIDED)
    if on_trust:
        crown(work, size, rss)
        return close_contest(work)
    judge(work, challenger[size - 1], size, rss)

    # A chirp must become one now, or its other peaks would become modes. A pole explains at most
    # two thirds of a chirp that is several bins wide.
    subtract(work, TRIAL, challenger[:size])
    left = leftover(work, TRIAL, challenger[size - 1])
    is_broad = abs(challenger[size - 1].exponent[1].real) > math.pi
    is_partial = LOCAL_BINS**2 * left > work.rss - rss
    if is_broad or (
        is_partial and _is_unexplained(left, variance_at(work, mode, rss, work.freedom))
    ):
        if GATE * dechirp(work, RESIDUAL, peak, challenger[size - 1]) > work.rss - rss:
            _try(work, mode, size)

    # A line's modulation may have stood in for this neighbour.
    for j in range(work.lifted):
        if is_modulated(work.models[INCUMBENT, j]):
            _challenger_from(work, INCUMBENT, work.lifted)
            challenger[size - 1] = mode
            set_degrees(challenger[j], 1, 1, work.count)
            challenger[j].reviewed = math.inf
            _try(work, mode, size)
            break
    return close_contest(work)


@subroutine
def simplify(work: Workspace, mode: np.record) -> bool:
    """Drop a mode or its last terms, or pin it to the real axis, if that is as good."""
    challenger, site = work.models[CHALLENGER], work.models[SPARE, 0]
    nats = 2 * variance_at(work, mode, work.rss, work.freedom)
    envelope, phase = mode.envelope_degree, mode.phase_degree
    margin = 3.0 if is_tangled(mode) else 1 + 2 * work.mode_penalty / work.freedom
    is_doubtful = mode.support < margin * work.mode_penalty * nats
    cost = term_penalty(work, envelope, phase)
    if (
        envelope > 1
        and mode.envelope_support < (cost - term_penalty(work, envelope - 1, phase)) * nats
    ):
        envelope -= 1
    elif phase > 1 and mode.phase_support < (cost - term_penalty(work, envelope, phase - 1)) * nats:
        phase -= 1
    nyquist = math.pi * work.count
    axis = nyquist * np.rint(mode.exponent[1].imag / nyquist)
    is_near_axis = abs(mode.exponent[1].imag - axis) < math.pi + abs(mode.exponent[1].real) / 2
    may_pin = is_near_axis and phase > 0 and not work.is_complex
    is_simpler = envelope + phase < mode.envelope_degree + mode.phase_degree
    is_defended = 0.8 < mode.support / nats / mode.defended < 1.25
    if work.effort < 0 and mode.support > work.mode_penalty * nats / 2 and is_tangled(mode):
        return False
    if is_defended or not (is_doubtful or is_simpler or may_pin):
        return False

    mode.defended = mode.support / nats
    work.models[SPARE, 0] = mode
    size = _lift(work, site)
    if is_simpler:
        _challenger_from(work, INCUMBENT, size)
        set_degrees(challenger[0], envelope, phase, work.count)
        _try(work, site, size)
    if may_pin:
        _challenger_from(work, INCUMBENT, size)
        begin_mode(challenger[0], complex(site.exponent[1].real, axis), work.count)
        challenger[0].exponent[0] += 1j * axis * (0.5 - 0.5 / work.count)  # real at every sample
        challenger[0].phase_degree = 0
        _try(work, site, size)
    if is_doubtful:
        copy_models(challenger, work.models[INCUMBENT, 1:size])
        _try(work, site, size - 1)
    return close_contest(work)


@subroutine
def elaborate(work: Workspace, mode: np.record, room: int) -> bool:
    """Try other models of a mode that leaves more than noise, or that is a piece of a line.

    There is `room` for so many more modes.
    """
    site = work.models[SPARE, 0]
    variance = variance_at(work, mode, work.rss, work.freedom)
    if not max(mode.leftover, variance) < mode.reviewed / 2:
        return False
    is_unexplained = _is_unexplained(mode.leftover, variance)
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
        _try_merged(work, site)
    if size > 1 and (is_unexplained or is_suspect):
        _try_swept(work, site)
    if is_unexplained:
        _try_modulated(work, _challenger_from(work, INCUMBENT, size), 0, incumbent_rss)

    # More modes cannot beat a line whose phase alone explains it all.
    best = work.models[BEST, : work.best_size]
    subtract(work, TRIAL, best)
    is_left = _is_unexplained(leftover(work, TRIAL, site), variance)
    is_open = not work.has_winner if work.in_stream else size > 1
    is_left &= is_open or not work.in_stream
    if room > 0 and (
        is_left or is_suspect or best[0].envelope_degree > 1 or (is_open and size > 1)
    ):
        if site.phase_degree in (1, 2):
            _try_split(work, site, variance)
        if is_left or is_suspect or degree(best[0]) > 1:
            _try_poles(work, site, variance, room)
    return close_contest(work)


@subroutine
def try_whole_window(work: Workspace, room: int) -> bool:
    """Put all the prominent poles of a short window in the place of the whole fit.

    Where modes crowd, J_n has them at once, and adding them one by one can go astray.
    """
    challenger, site = work.models[CHALLENGER], work.models[SPARE, 0]
    begin_mode(site, 0j, work.count)
    if work.components >= CLUSTER:
        return False
    gather(work, site, CLUSTER, 0.0, False)
    open_contest(work)
    poles, _ = solve_band(work, TARGET, site, work.count)
    # A third of the poles of noise have less than five of its variances.
    quiet = math.inf
    for i in range(poles):
        weaker = 0
        for j in range(poles):
            weaker += work.pole_energies[j] <= work.pole_energies[i]
        if 3 * weaker >= poles:
            quiet = min(quiet, max(work.pole_energies[i] / 5, work.floor))
    size = _keep_distant(work, site, math.inf)
    for j in range(poles):
        p1 = as_exponent(work.poles[j], site, 1, work.count)
        is_prominent = work.pole_energies[j] > SUB_BAND**2 * quiet * max(abs(p1.real) / 2, 1.0)
        if is_prominent and (work.is_complex or p1.imag > 1) and size < CLUSTER:
            begin_mode(challenger[size], p1, work.count)
            size += 1
    grows = False
    for j in range(size):
        for i in range(size):
            is_close = (
                abs(separation(challenger[i], challenger[j], work.count)) < math.pi * LOCAL_BINS / 2
            )
            grows |= (
                work.in_stream
                and i != j
                and is_close
                and challenger[j].exponent[1].real > math.pi / 2
            )
    if work.lifted < size <= work.lifted + room and not grows:
        effort, work.effort = work.effort, math.inf  # It happens once, and may save all the rest.
        rss = refine(work, challenger[:size], work.rss, DECIDED)
        work.effort = effort
        if not doubt(work, challenger[:size], variance_at(work, site, rss, work.freedom), 3.0):
            judge(work, site, size, rss)
    return close_contest(work)


@lean_kernel
def _is_unexplained(left: float, variance: float) -> bool:
    """Whether the bins round a mode hold enough for even a sweep to pass."""
    return left > variance * (1 + 1 / math.sqrt(LOCAL_BINS))


@subroutine
def _lift(work: Workspace, site: np.record) -> int:
    """Open a contest for a copy of a mode of the fit, with that mode first."""
    gather(work, site, NEIGHBOURS + 1, COUPLED / 2, False)
    open_contest(work)
    return work.lifted


@subroutine
def _challenger_from(work: Workspace, model: int, size: int) -> int:
    copy_models(work.models[CHALLENGER], work.models[model, :size])
    return size


@subroutine
def _try(work: Workspace, site: np.record, size: int) -> None:
    """Refine the challenger for as long as it may win, and judge it."""
    challenger = work.models[CHALLENGER, :size]
    spared = parameters(work.models[BEST, : work.best_size]) - parameters(challenger)
    variance = variance_at(work, site, work.best_rss, work.freedom)
    needed = work.best_rss + (max(spared, -1) + 4) * work.mode_penalty * variance
    judge(work, site, size, refine(work, challenger, needed, DECIDED))


@subroutine
def _try_modulated(work: Workspace, size: int, j: int, rss: float) -> None:
    challenger = work.models[CHALLENGER, :size]
    for _ in range(MAX_DEGREE):
        before, rss = rss, modulate(work, challenger, j, rss)
        if not rss < before:
            break
        challenger[j].epoch = -1
        judge(work, challenger[j], size, rss)
        subtract(work, TRIAL, challenger)
        variance = variance_at(work, challenger[j], rss, work.freedom)
        if not _is_unexplained(leftover(work, TRIAL, challenger[j]), variance):
            break


@subroutine
def _try_swept(work: Workspace, site: np.record) -> None:
    """Give every steady mode of the cluster a sweep, as two chirps need where they cross."""
    size, freed = _challenger_from(work, INCUMBENT, work.lifted), 0
    for j in range(size):
        mode = work.models[CHALLENGER, j]
        if mode.phase_degree == 1 and may_sweep(mode) and mode.energy > site.energy / LOCAL_BINS:
            mode.phase_degree, freed = 2, freed + 1
    if freed > 1:
        _try(work, site, size)


@subroutine
def _try_merged(work: Workspace, site: np.record) -> None:
    """Put one modulated line in the place of the modes round `site`."""
    challenger = work.models[CHALLENGER]
    size, energy, centre = _keep_distant(work, site, LOCAL_BINS / 4), 0.0, 0.0
    for j in range(work.lifted):
        piece = work.models[INCUMBENT, j]
        apart = separation(piece, site, work.count)
        if piece.kind == MODE and abs(apart) < math.pi * LOCAL_BINS / 2:
            energy, centre = energy + piece.energy, centre + piece.energy * apart
    if size + 1 < work.lifted and energy > 0:
        middle = work.models[SPARE, 1]
        begin_mode(middle, 1j * (site.exponent[1].imag + centre / energy), work.count)
        if dechirp(work, TARGET, middle, challenger[size]) < energy / LOCAL_BINS:
            challenger[size] = middle
        rss = refine(work, challenger[: size + 1], math.inf, DECIDED)
        judge(work, site, size + 1, rss)
        _try_modulated(work, size + 1, size, rss)


@subroutine
def _try_poles(work: Workspace, site: np.record, variance: float, room: int) -> None:
    """Put J_n's strongest poles in the place of the modes round `site`: one more, or all that stand out."""
    challenger, pole = work.models[CHALLENGER], work.models[SPARE, 1]
    reach = LOCAL_BINS / 2 + abs(site.exponent[1].real) / math.pi
    size = _keep_distant(work, site, reach)
    poles, decimation = solve_band(work, TARGET, site, 2 * SUB_BAND)
    grows = False
    while size < work.lifted + min(room, NEIGHBOURS):
        strongest = 0
        for j in range(poles):
            if work.pole_energies[j] > work.pole_energies[strongest]:
                strongest = j
        energy, work.pole_energies[strongest] = work.pole_energies[strongest], 0.0
        least = 2 * work.mode_penalty * variance * (GATE if size <= work.lifted else SUB_BAND)
        if not energy > least:
            break
        p1 = as_exponent(work.poles[strongest], site, decimation, work.count)
        begin_mode(pole, p1, work.count)
        is_mirrored = not work.is_complex and math.sin(p1.imag / work.count) < 0
        is_near = abs(separation(pole, site, work.count)) < 2 * math.pi * reach
        if is_near and not is_mirrored and abs(p1.real) < 2 * math.pi * reach:
            challenger[size], size, grows = pole, size + 1, grows or p1.real > math.pi / 2
    best = work.models[BEST, 0]
    if size > work.lifted and not (grows and (best.phase_degree > 2 or work.in_stream)):
        _try(work, site, size)


@subroutine
def _try_split(work: Workspace, site: np.record, variance: float) -> None:
    """Make a mode the pair that its curvature points to: ``exp(s t) + exp(-s t)`` has p2 = s^2 / 2."""
    challenger = work.models[CHALLENGER]
    size, p1 = _challenger_from(work, INCUMBENT, work.lifted), site.exponent[1]
    p2, gain = curvature(work, challenger[:size], 0)
    half = cmath.sqrt(2 * p2)
    is_curved = site.phase_degree > 1 or gain > work.mode_penalty * variance
    if is_curved and 0 < abs(half) < math.inf:
        half *= min(1.0, (math.pi + abs(p1.real)) / abs(half))
        begin_mode(challenger[0], p1 - half, work.count)
        begin_mode(challenger[size], p1 + half, work.count)
        _try(work, site, size + 1)


@subroutine
def _keep_distant(work: Workspace, site: np.record, bins: float) -> int:
    """Begin a challenger with the lifted components other than the modes within `bins` of `site`."""
    size = 0
    for j in range(work.lifted):
        member = work.models[INCUMBENT, j]
        if member.kind != MODE or abs(separation(member, site, work.count)) >= 2 * math.pi * bins:
            work.models[CHALLENGER, size] = member
            size += 1
    return size
