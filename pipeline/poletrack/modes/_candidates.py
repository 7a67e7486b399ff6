"""The models that may take the place of a lifted cluster: how each is begun, and then tried."""

import cmath
import math

import numpy as np

from poletrack._jit import lean_kernel, subroutine
from poletrack.modes._chirp import dechirp
from poletrack.modes._clusters import gather, parameters
from poletrack.modes._model import (
    MODE,
    begin_mode,
    separation,
)
from poletrack.modes._modulation import curvature, may_sweep, modulate
from poletrack.modes._noise import variance_at
from poletrack.modes._refine import refine
from poletrack.modes._selection import (
    ambiguity,
    begin_selection,
    compare,
    end_selection,
    holds_more_than_noise,
    left_by,
)
from poletrack.modes._subband import as_exponent, solve_band
from poletrack.modes._tuning import (
    CLEARLY,
    CLOSE,
    CLUSTER,
    DECIDED,
    FAR,
    GATE,
    LOCAL_BINS,
    MAX_DEGREE,
    NEIGHBOURS,
)
from poletrack.modes._workspace import (
    BEST,
    CANDIDATE,
    CURRENT,
    SPARE,
    TARGET,
    Workspace,
    copy_models,
    is_overdrawn,
)


@subroutine
def copy_current(work: Workspace) -> int:
    """Begin a candidate as the lifted cluster, and return its size."""
    copy_models(work.models[CANDIDATE], work.models[CURRENT, : work.lifted])
    return work.lifted


@subroutine
def try_candidate(work: Workspace, site: np.record, size: int) -> None:
    """Refine the candidate for as long as it may be the best model, and compare it."""
    if is_overdrawn(work):
        return
    candidate = work.models[CANDIDATE, :size]
    spared = parameters(work.models[BEST, : work.best_size]) - parameters(candidate)
    variance = variance_at(work, site, work.best_rss, work.dof)
    needed = work.best_rss + (max(spared, -1) + 4) * work.mode_penalty * variance
    compare(work, site, size, refine(work, candidate, needed, DECIDED))


@subroutine
def try_modulated(work: Workspace, size: int, j: int, rss: float) -> None:
    """Give mode j of the candidate, which leaves `rss`, ever more terms, and compare each."""
    candidate = work.models[CANDIDATE, :size]
    for _ in range(MAX_DEGREE):
        before, rss = rss, modulate(work, candidate, j, rss)
        if not rss < before:
            break
        candidate[j].epoch = -1
        compare(work, candidate[j], size, rss)
        variance = variance_at(work, candidate[j], rss, work.dof)
        if not holds_more_than_noise(left_by(work, candidate, candidate[j]), variance):
            break


@subroutine
def try_swept(work: Workspace, site: np.record) -> None:
    """Give every steady mode of the cluster a sweep, as two chirps need where they cross."""
    size, freed = copy_current(work), 0
    for j in range(size):
        mode = work.models[CANDIDATE, j]
        if mode.phase_degree == 1 and may_sweep(mode) and mode.energy > site.energy / FAR:
            mode.phase_degree, freed = 2, freed + 1
    if freed > 1:
        try_candidate(work, site, size)


@subroutine
def try_merged(work: Workspace, site: np.record) -> None:
    """Put one modulated line in the place of the modes round `site`."""
    candidate = work.models[CANDIDATE]
    size, energy, centre = _keep_distant(work, site, CLOSE), 0.0, 0.0
    for j in range(work.lifted):
        piece = work.models[CURRENT, j]
        apart = separation(piece, site, work.count)
        if piece.kind == MODE and abs(apart) < 2 * math.pi * CLOSE:
            energy, centre = energy + piece.energy, centre + piece.energy * apart
    if size + 1 < work.lifted and energy > 0:
        middle = work.models[SPARE, 1]
        begin_mode(middle, 1j * (site.exponent[1].imag + centre / energy), work.count)
        if dechirp(work, TARGET, middle, candidate[size]) < energy / FAR:
            candidate[size] = middle
        rss = refine(work, candidate[: size + 1], math.inf, DECIDED)
        compare(work, site, size + 1, rss)
        try_modulated(work, size + 1, size, rss)


@subroutine
def try_poles(work: Workspace, site: np.record, variance: float, room: int) -> None:
    """Replace the modes round `site` by J_n's strongest poles: one more, or all that stand out."""
    candidate, pole = work.models[CANDIDATE], work.models[SPARE, 1]
    reach = LOCAL_BINS / 2 + abs(site.exponent[1].real) / math.pi
    size = _keep_distant(work, site, reach)
    poles, decimation = solve_band(work, TARGET, site, 4 * LOCAL_BINS)
    grows = False
    while size < work.lifted + min(room, NEIGHBOURS):
        strongest = 0
        for j in range(poles):
            if work.pole_energies[j] > work.pole_energies[strongest]:
                strongest = j
        energy, work.pole_energies[strongest] = work.pole_energies[strongest], 0.0
        least = 2 * work.mode_penalty * variance * (GATE if size <= work.lifted else 2 * FAR)
        if not energy > least:
            break
        p1 = as_exponent(work.poles[strongest], site, decimation, work.count)
        begin_mode(pole, p1, work.count)
        is_mirrored = not work.is_complex and math.sin(p1.imag / work.count) < 0
        is_near = abs(separation(pole, site, work.count)) < 2 * math.pi * reach
        if is_near and not is_mirrored and abs(p1.real) < 2 * math.pi * reach:
            candidate[size], size, grows = pole, size + 1, grows or p1.real > math.pi / 2
    best = work.models[BEST, 0]
    if size > work.lifted and not (grows and (best.phase_degree > 2 or work.in_stream)):
        try_candidate(work, site, size)


@subroutine
def try_split(work: Workspace, site: np.record, variance: float) -> None:
    """Make a mode the pair that its curvature points to. ``exp(st) + exp(-st)`` has p2 = s^2/2."""
    candidate = work.models[CANDIDATE]
    size, p1 = copy_current(work), site.exponent[1]
    p2, gain = curvature(work, candidate[:size], 0)
    half = cmath.sqrt(2 * p2)
    is_curved = site.phase_degree > 1 or gain > work.mode_penalty * variance
    if is_curved and 0 < abs(half) < math.inf:
        half *= min(1.0, (math.pi + abs(p1.real)) / abs(half))
        begin_mode(candidate[0], p1 - half, work.count)
        begin_mode(candidate[size], p1 + half, work.count)
        try_candidate(work, site, size + 1)


@subroutine
def _keep_distant(work: Workspace, site: np.record, bins: float) -> int:
    """Begin a candidate with the lifted components, less the modes within `bins` of `site`."""
    size = 0
    for j in range(work.lifted):
        member = work.models[CURRENT, j]
        if member.kind != MODE or abs(separation(member, site, work.count)) >= 2 * math.pi * bins:
            work.models[CANDIDATE, size] = member
            size += 1
    return size


@subroutine
def try_whole_window(work: Workspace, room: int) -> bool:
    """Put all the prominent poles of a short window in the place of the whole fit.

    Where modes crowd, J_n has them at once, and adding them one by one can go astray.
    """
    if work.components >= CLUSTER:
        return False
    candidate, site = work.models[CANDIDATE], work.models[SPARE, 0]
    begin_mode(site, 0j, work.count)
    gather(work, site, CLUSTER, 0.0, False)
    begin_selection(work)
    poles, _ = solve_band(work, TARGET, site, work.count)
    prominent = FAR**2 * max(_lower_third(work.pole_energies[:poles]), FAR * work.floor)
    prominent = max(prominent, 1e-10 * work.target_rss)  # Less may be J_n's own rounding.
    size = _keep_distant(work, site, math.inf)
    for j in range(poles):
        p1 = as_exponent(work.poles[j], site, 1, work.count)
        # Noise makes short spikes that cancel each other, and the shorter the larger.
        is_prominent = work.pole_energies[j] > prominent * max(abs(p1.real) / 2, 1.0)
        if is_prominent and (work.is_complex or p1.imag > 1) and size < CLUSTER:
            begin_mode(candidate[size], p1, work.count)
            size += 1
    is_larger = work.lifted < size <= work.lifted + room
    if is_larger and not (work.in_stream and _has_growing_piece(candidate[:size], work.count)):
        effort, work.effort = work.effort, math.inf  # It happens once, and may save all the rest.
        rss = refine(work, candidate[:size], work.rss, DECIDED)
        work.effort = effort
        if not ambiguity(work, candidate[:size], variance_at(work, site, rss, work.dof), CLEARLY):
            compare(work, site, size, rss)
    return end_selection(work)


@lean_kernel
def _lower_third(values: np.ndarray) -> float:
    """The least value that a third of them do not exceed."""
    third = math.inf
    for value in values:
        below = 0
        for other in values:
            below += other <= value
        if 3 * below >= len(values):
            third = min(third, value)
    return third


@lean_kernel
def _has_growing_piece(cluster: np.ndarray, count: int) -> bool:
    """Whether a mode grows beside another, as some must where poles imitate a line that changes."""
    for i in range(len(cluster)):
        for j in range(len(cluster)):
            apart = abs(separation(cluster[i], cluster[j], count))
            grows = cluster[i].exponent[1].real > min(apart, math.pi) / 2
            if i != j and grows and apart < 2 * math.pi * CLOSE:
                return True
    return False
