"""The least-squares fit that confirms the nominated Padé poles and gives their standard errors.

The Padé approximant reproduces every sample exactly. So its signal poles are perturbed by the
noise, and a few noise poles pass the tests of doublet distance and instability. Fitting only the
nominated poles corrects both faults. The fit works through overlapping blocks of neighbouring
modes, so its cost is linear in the number of modes.

A mode's *support* is the amount by which the residual energy would rise if the mode were dropped.
Real samples are fitted as complex ones, with a pair of poles for each mode, plus an offset and a
linear drift.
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
"""The number of modes in a block, and the number of nearest other modes that are refined with them.
More distant modes would add only a few percent to the standard deviations."""

_MOST_ROUNDS = 16

_UNMISTAKABLE = 3.0
"""While the fit has no modes, a pole that failed the tests is added only if its estimated support
is this multiple of the usual threshold."""

_TREND = 0.1
"""In real samples, a pole counts as offset or drift if it changes by less than this over the
window, in radians of phase and nepers of decay combined."""

_HOPELESS = 6.0
"""A mode whose energy is below this many noise variances is dropped early, before the fit has
converged."""

_CROWD = 4
"""The minimum number of entangled modes (see `_ENTANGLED`) at which alternative fits are tried that
treat them as noise."""

_BRIEF = (0.5, 2.0, 8.0)
"""Thresholds on a mode's decay or growth, in nepers per window. For each threshold, an alternative
fit treats the modes above it as a burst of noise."""

_ENTANGLED = 0.05
"""A mode is *entangled* if its support is below this fraction of its energy, so that its neighbours
could replace nearly all of it. This is typical of poles that interpolate noise."""

_COUPLED = 0.2
"""The squared correlation above which two modes compete. In one round, only the weakest of
competing modes is dropped, and only the strongest is added."""

FITTED_MODE = np.dtype(
    [
        ("exponent", "c16"),
        ("amplitude", "c16"),  # The value at the end of the window where the wave is largest.
        ("noise", "f8"),  # The noise variance at the mode's frequency.
        ("variance", "f8"),  # The exponent's variance, per unit of noise variance.
        ("support", "f8"),  # The rise in residual energy if the mode were dropped.
        ("candidate", "i8"),  # The index of the Padé pole that the mode started from.
        ("is_due", "?"),  # Whether the mode's block is to be refined in the next pass.
        ("is_doomed", "?"),  # Whether the mode is to be dropped in the next pass.
    ]
)


class DenseFit:
    """A least-squares fit of the significant modes of `samples`, started from Padé poles.

    The samples must be scaled to a magnitude of about 1. The constructor makes only one iteration
    of the fit. Call `settle` to finish it.

    Attributes
    ----------
    candidates, modes
        All Padé poles of the window, and a `FITTED_MODE` row for each pole that is fitted.
    left, residual
        The samples minus the fitted modes, and the noise statistics that were measured in them.
    """

    def __init__(self, samples: Complexes, candidates: Candidates, premises: Premises) -> None:
        self.candidates, self._premises, self._count = candidates, premises, len(samples)
        self.modes, self.left = np.zeros(0, FITTED_MODE), samples
        self._is_untried = np.ones(len(self.candidates), bool)
        if premises.is_real:  # The fitted offset and drift replace the poles near z = 1.
            self._is_untried &= abs(candidates.exponents) * self._count > _TREND
        nominated = candidates.nominated[self._is_untried[candidates.nominated]]
        self._add(nominated, candidates.amplitudes[nominated])
        # If other poles had cancelled the nominated ones, restart from amplitudes of zero.
        if not energy(self.left) <= candidates.energy:
            self.left, self.modes["amplitude"] = samples, 0
        self._measure_noise()
        self._is_settled = not self._improve()

    def settle(self) -> None:
        """Refine, drop and add modes until the fit converges, at most `_MOST_ROUNDS` times."""
        if not self._is_settled and all(self._improve() for _ in range(_MOST_ROUNDS)):
            self._sweep()
            self._measure_noise()

    def or_best_rival(self) -> "DenseFit":
        """Return this fit, or an alternative fit with a shorter description length.

        This fit assumes white, stationary noise, so it models a loud part of the spectrum or of the
        window as spectral lines. If there are signs of that, the alternatives model it as noise.
        """
        if not self._may_fit_noise():
            return self
        rivals = [self, self._with_uneven_noise(), *self._without_brief_modes()]
        return min(rivals, key=lambda rival: rival.description_length(any_noise=True))

    def _with_uneven_noise(self) -> "DenseFit":
        """Return a refit that allows coloured or non-stationary noise, without redundant modes.

        A mode is redundant if its neighbours could replace nearly all of it, which is typical of
        poles that fit noise.
        """
        rival = self._without(self._is_entangled())
        rival.modes["is_due"] = True
        rival._measure_noise()
        rival._is_settled = False
        rival.settle()
        return rival

    def _without_brief_modes(self) -> Iterator["DenseFit"]:
        """Yield fits that leave the short-lived modes in the residual, as a burst of noise."""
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
        """Add the Padé poles with these indices to the fit, whether or not they are significant.

        The noise is not estimated again.
        """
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
        """Return the description length, in nats, of the modes plus their residual.

        The residual is coded as white, stationary noise. With `any_noise`, it may instead be coded
        as coloured or non-stationary noise, if that is shorter.
        """
        measure = length_as_any_noise if any_noise else length_as_white
        return measure(self.left, self._premises.floor) + self._code_lengths().sum()

    def _may_fit_noise(self) -> bool:
        """Say whether some modes may really be fitting coloured or non-stationary noise."""
        if not len(self.modes):
            return False
        if self._is_entangled().sum() >= _CROWD or self.residual.colour is not None:
            return True
        return bool(self.residual.loudness(self.modes["exponent"]).max() > 1.2)

    def _is_entangled(self) -> np.ndarray:
        return self.modes["support"] < _ENTANGLED * self.energies()

    def _improve(self) -> bool:
        """Make one iteration of the fit, and say whether another is needed.

        An iteration refines the modes, and then marks weak modes for removal or adds missed ones.
        """
        if not len(self.modes):
            return self._add_missed_modes()
        before = self.residual.energy
        self._sweep()
        self._measure_noise()
        if before > 2 * self.residual.energy and self.residual.variance > self._premises.floor:
            self.modes["is_due"] = True  # The noise estimate is too rough for significance tests.
            self.modes["is_doomed"] = self.energies() < _HOPELESS * self.modes["noise"]
            return True
        return self._doom_weak_modes() or self._add_missed_modes()

    def _code_lengths(self) -> Floats:
        """Return each mode's description length, in nats.

        It is the detection threshold, plus a term that grows with the logarithm of the SNR, because
        a stronger mode's parameters need more digits.
        """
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
        """Drop the modes marked `is_doomed`, and refine those marked `is_due` by least squares.

        The modes are refined in blocks of neighbouring frequencies, one block at a time.
        """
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
        """Mark insignificant modes for removal, and say whether any were marked.

        Two modes that can replace each other both look insignificant, so only the weaker is marked.
        """
        modes = self.modes
        margins = modes["support"] / (modes["noise"] * self.residual.needed_support())
        weak = np.flatnonzero(~(margins >= 1))
        is_needless = self.energies()[weak] < 2 * self._premises.evidence * modes["noise"][weak]
        doomed = weak[is_needless | self._leaders(modes["exponent"][weak], -margins[weak])]
        modes["is_doomed"][doomed] = modes["is_due"][doomed] = True
        return len(doomed) > 0

    def _add_missed_modes(self) -> bool:
        """Add unused Padé poles that match the residual to the fit, and say if any were added.

        Each pole in a group of close lines can fail the doublet and instability tests, although the
        group's sum is stable. A pole is added in this way at most once.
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
        """Return a mask of the modes whose spectral line overlaps none with a higher score."""
        ranks = scores.argsort(kind="stable").argsort()
        are_rivals = overlaps(exponents, exponents, self._count) > _COUPLED
        return (are_rivals & (ranks > ranks[:, None])).sum(axis=1) == 0


def detrended(samples: np.ndarray) -> np.ndarray:
    """Return the samples less the straight line that fits them best."""
    t = np.linspace(-1, 1, len(samples))
    return samples - samples.mean() - t * ((t * samples).sum() / (t * t).sum())


def _blocks(exponents: Complexes, count: int) -> Iterator[tuple[np.ndarray, int]]:
    """Split the modes into blocks of neighbouring frequencies, to be refined one at a time.

    For each block, yield an array of indices and the number of the block's own modes. The array
    lists those modes first, and then the neighbours that are refined with them.
    """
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
