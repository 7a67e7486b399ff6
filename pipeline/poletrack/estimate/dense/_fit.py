"""The least-squares fit of J_n's signal poles, which confirms them and gives their errors.

J_n passes through every sample, so its signal poles carry some of the noise, and a few poles of the
noise pass the paper's tests. Fitting the nominated poles alone mends both. The fit goes through
overlapping blocks of neighbouring modes, so its cost is linear in their number.

Real samples are fitted as complex ones, in which each mode is a pair of poles, beside an offset
and a drift.
"""

import copy
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from poletrack._numba import Complexes, Floats
from poletrack.estimate.dense._block import add_waves, overlaps, refine_block
from poletrack.estimate.dense._candidates import CANCELLING, Candidates
from poletrack.estimate.dense._equations import correlate, norms
from poletrack.estimate.dense._lengths import length_as_any_noise, length_as_white
from poletrack.estimate.dense._noise import Premises, Residual
from poletrack.estimate.search import GATE
from poletrack.pade import energy

_BLOCK, _MARGIN = 32, 16
"""The modes of a block, and the nearest others that are refined with them. Modes beyond those add
only a few percent to the standard deviations."""

_MOST_ROUNDS = 16

_UNMISTAKABLE = 3.0
"""Where the tests have found no mode, a pole needs so many times the usual support to be added."""

_TREND = 0.1
"""A pole that turns or decays by less in the window, in radians or nepers, is offset or drift."""

_HOPELESS = 6.0
"""A mode with an energy of fewer noise variances is dropped before the fit has settled."""

_CROWD = 4
"""From so many entangled modes on, the rival fits are tried."""

_BRIEF = (0.5, 2.0, 8.0)
"""The nepers in a window beyond which those take modes for a burst of noise, in turn."""

_ENTANGLED = 0.05
"""A mode is entangled if its neighbours could stand in for all but this share of its energy, as
they can where poles pass through every sample of some noise."""

_COUPLED = 0.2
"""Of modes that overlap by more than this, only the weakest is dropped in one round."""

FITTED_MODE = np.dtype(
    [
        ("exponent", "c16"),
        ("amplitude", "c16"),  # It is held at the end of the window where the wave is largest.
        ("noise", "f8"),  # The variance of the noise under its line.
        ("variance", "f8"),  # That of the exponent, relative to the noise.
        ("support", "f8"),  # The energy that dropping it would add to the residual.
        ("candidate", "i8"),  # The pole of J_n that it began as.
        ("is_due", "?"),  # Whether its block is to be refined in the next sweep.
        ("is_doomed", "?"),  # Whether it is to be dropped in the next sweep.
    ]
)


class DenseFit:
    """The significant modes of `samples`, begun from the poles that the paper's tests nominate.

    The samples are scaled to about 1. It begins as a first draft, which `settle` finishes.

    Attributes
    ----------
    candidates, modes
        All of J_n's poles, and the `FITTED_MODE` of each that is fitted.
    left, residual
        The samples that the modes leave, and the noise that was measured in them.
    """

    def __init__(self, samples: Complexes, candidates: Candidates, premises: Premises) -> None:
        self.candidates, self._premises, self._count = candidates, premises, len(samples)
        self.modes, self.left = np.zeros(0, FITTED_MODE), samples
        self._is_untried = np.ones(len(self.candidates), bool)
        if premises.is_real:  # The trend stands for the poles at 1.
            self._is_untried &= abs(candidates.exponents) * self._count > _TREND
        nominated = candidates.nominated[self._is_untried[candidates.nominated]]
        self._add(nominated, candidates.amplitudes[nominated])
        if not energy(self.left) <= candidates.energy:  # They were cancelled by the other poles.
            self.left, self.modes["amplitude"] = samples, 0
        self._measure_noise()
        self._is_settled = not self._improve()

    def settle(self) -> None:
        """Improve the fit until nothing changes, or its rounds are spent."""
        if not self._is_settled and all(self._improve() for _ in range(_MOST_ROUNDS)):
            self._sweep()
            self._measure_noise()

    def or_best_rival(self) -> "DenseFit":
        """Return this fit, or a rival that describes the samples more briefly.

        This one takes the noise to be white and steady, and so reads a loud stretch of the spectrum
        or of the window as lines. Where that is in doubt, the rivals read it as noise.
        """
        if not self._may_fit_noise():
            return self
        rivals = [self, self._with_uneven_noise(), *self._without_brief_modes()]
        return min(rivals, key=lambda rival: rival.description_length(any_noise=True))

    def _with_uneven_noise(self) -> "DenseFit":
        """Return the fit that is reached without the entangled modes, if noise may be uneven."""
        rival = self._without(self._is_entangled())
        rival.modes["is_due"] = True
        rival._measure_noise()
        rival._is_settled = False
        rival.settle()
        return rival

    def _without_brief_modes(self) -> Iterator["DenseFit"]:
        """Yield fits that leave the briefer modes in the residual, as a burst of noise."""
        nepers = abs(self.modes["exponent"].real) * self._count
        for most in _BRIEF:
            if (self._is_entangled() & (nepers > most)).sum() >= _CROWD:
                yield self._without(nepers > most)

    def _without(self, is_dropped: np.ndarray) -> "DenseFit":
        rival, dropped = copy.copy(self), self.modes[is_dropped]
        rival._premises = self._premises._replace(may_be_uneven=True)
        rival.modes, rival._is_untried = self.modes[~is_dropped], self._is_untried.copy()
        exponents, amplitudes = dropped["exponent"].copy(), dropped["amplitude"].copy()
        rival.left = add_waves(self.left, 1.0, exponents, amplitudes)
        rival.residual = Residual(rival.left, rival.modes["exponent"], rival._premises)
        return rival

    def admit(self, candidates: np.ndarray) -> None:
        """Fit these poles of J_n too, significant or not. The noise stays as it was measured."""
        new = np.setdiff1d(candidates, self.modes["candidate"])
        self._add(new, self.candidates.amplitudes[new])
        self.modes["noise"] = self.residual.noise_at(self.modes["exponent"])
        self._sweep()

    def energies(self) -> Floats:
        """Return the energy of each mode in the window."""
        return abs(self.modes["amplitude"]) ** 2 * norms(self.modes["exponent"], self._count)

    def is_imitation(self) -> bool:
        """Say whether many modes mostly cancel, as they must to imitate an onset or a sweep."""
        is_crowd = len(self.modes) >= 2 * _CROWD
        return is_crowd and self.energies().sum() > CANCELLING * self.candidates.energy

    def description_length(self, *, any_noise: bool) -> float:
        """Return the nats that describe the samples by the modes and the noise that they leave.

        That noise is white and steady, unless it may be `any_noise`.
        """
        measure = length_as_any_noise if any_noise else length_as_white
        return measure(self.left, self._premises.floor) + self._code_lengths().sum()

    def _may_fit_noise(self) -> bool:
        """Say whether there is a sign that some of the modes are really uneven noise."""
        if not len(self.modes):
            return False
        if self._is_entangled().sum() >= _CROWD or self.residual.colour is not None:
            return True
        return bool(self.residual.loudness(self.modes["exponent"]).max() > 1.2)

    def _is_entangled(self) -> np.ndarray:
        return self.modes["support"] < _ENTANGLED * self.energies()

    def _improve(self) -> bool:
        """Refine the modes, mark weak ones or add missed ones, and say if more is to be done."""
        if not len(self.modes):
            return self._add_missed_modes()
        before = self.residual.energy
        self._sweep()
        self._measure_noise()
        if before > 2 * self.residual.energy and self.residual.variance > self._premises.floor:
            self.modes["is_due"] = True  # The noise is not yet known well enough to judge by.
            self.modes["is_doomed"] = self.energies() < _HOPELESS * self.modes["noise"]
            return True
        return self._doom_weak_modes() or self._add_missed_modes()

    def _code_lengths(self) -> Floats:
        """Return the nats that each mode takes: its penalty, and more digits the stronger it is."""
        strengths = np.sqrt(self.energies()) * np.sqrt(self.modes["support"]) / self.modes["noise"]
        evidence = self._premises.evidence
        return evidence + 2 * np.log(np.maximum(strengths / evidence, 1))

    def _add(self, candidates: np.ndarray, amplitudes: Complexes) -> None:
        new = np.zeros(len(candidates), FITTED_MODE)
        exponents = self.candidates.exponents[candidates]
        new["exponent"], new["amplitude"] = exponents, amplitudes
        new["candidate"], new["is_due"] = candidates, True
        self.left = add_waves(self.left, -1.0, exponents, amplitudes)
        self.modes = np.concatenate((self.modes, new))

    def _measure_noise(self) -> None:
        exponents = self.modes["exponent"]
        self.residual = Residual(self.left, exponents, self._premises)
        self.modes["noise"] = self.residual.noise_at(exponents)

    def _sweep(self) -> None:
        """Refine each block that is due, without its doomed modes."""
        turns = self.modes["exponent"].imag / (2 * np.pi)
        self.modes["exponent"] -= 2j * np.pi * np.rint(turns)
        modes = self.modes[self.modes["exponent"].imag.argsort(kind="stable")]
        exponents, amplitudes = modes["exponent"], modes["amplitude"]
        for block, own in _blocks(exponents, self._count):
            if not np.count_nonzero(modes["is_due"][block[: own + _MARGIN // 2]]):
                continue
            target = add_waves(self.left, 1.0, exponents[block], amplitudes[block])
            is_kept = ~modes["is_doomed"][block]
            amplitudes[block] *= is_kept
            block, own = block[is_kept], int(np.count_nonzero(is_kept[:own]))
            exponents[block], amplitudes[block], variances, supports = refine_block(
                target, exponents[block], amplitudes[block], modes["noise"][block]
            )
            modes["variance"][block[:own]] = variances[:own]
            modes["support"][block[:own]] = supports[:own]
            self.left = add_waves(target, -1.0, exponents[block], amplitudes[block])
            if not energy(self.left) <= energy(target):  # Rounding has ruined the equations.
                self.left, amplitudes[block], modes["support"][block] = target, 0, 0
        if self._premises.is_real:
            self.left = detrended(self.left)
        modes["is_due"] = False
        self.modes = modes[~modes["is_doomed"]]

    def _doom_weak_modes(self) -> bool:
        """Mark the modes that are not significant, and say whether there are any.

        Two modes that can stand in for each other both look weak, so only one of them goes.
        """
        modes = self.modes
        margins = modes["support"] / (modes["noise"] * self.residual.needed_support())
        weak = np.flatnonzero(~(margins >= 1))
        is_needless = self.energies()[weak] < 2 * self._premises.evidence * modes["noise"][weak]
        doomed = weak[is_needless | self._leaders(modes["exponent"][weak], -margins[weak])]
        modes["is_doomed"][doomed] = modes["is_due"][doomed] = True
        return len(doomed) > 0

    def _add_missed_modes(self) -> bool:
        """Add poles that the tests passed over but the residual calls for, and say if any were.

        The poles of a multiplet can each fail the tests, though their sum stays put. Each pole gets
        this chance once.
        """
        is_open = self._is_untried.copy()
        is_open[self.modes["candidate"]] = False
        room = self.residual.dof // 8
        if not (is_open.any() and room):
            return False
        which = np.flatnonzero(is_open)
        exponents = self.candidates.exponents[which]
        sums, sizes = correlate(self.left, np.exp(exponents))[0], norms(exponents, self._count)
        heights = abs(sums) ** 2 / sizes / self.residual.noise_at(exponents)
        gate = GATE if len(self.modes) else _UNMISTAKABLE
        peaks = np.flatnonzero(heights > gate * self.residual.needed_support())
        peaks = peaks[self._leaders(exponents[peaks], heights[peaks])]
        peaks = peaks[np.argsort(-heights[peaks], kind="stable")[:room]]
        self._is_untried[which[peaks]] = False
        self._add(which[peaks], (sums / sizes)[peaks])
        self.modes["noise"] = self.residual.noise_at(self.modes["exponent"])
        return len(peaks) > 0

    def _leaders(self, exponents: Complexes, scores: Floats) -> np.ndarray:
        """Say which modes overlap none that has a higher score."""
        ranks = scores.argsort(kind="stable").argsort()
        are_rivals = overlaps(exponents, exponents, self._count) > _COUPLED
        return (are_rivals & (ranks > ranks[:, None])).sum(axis=1) == 0


def detrended(samples: np.ndarray) -> np.ndarray:
    """Return the samples less the straight line that fits them best."""
    t = np.linspace(-1, 1, len(samples))
    return samples - samples.mean() - t * ((t * samples).sum() / (t * t).sum())


def _blocks(exponents: Complexes, count: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield the indices of each block with its margin after it, and the block's own size."""
    everything = np.arange(len(exponents))
    if len(exponents) <= _BLOCK + 2 * _MARGIN:
        yield everything, len(exponents)
        return
    blocks = math.ceil(len(exponents) / _BLOCK)
    for start, stop in pairwise(len(exponents) * k // blocks for k in range(blocks + 1)):
        own = everything[start:stop]
        probes = exponents[own[[0, len(own) // 2, -1]]]
        closeness = overlaps(probes, exponents.copy(), count).max(axis=0)
        closeness[own] = -1
        yield np.concatenate((own, np.argsort(-closeness, kind="stable")[:_MARGIN])), len(own)
