"""The search for modes that several channels share. The procedure is this project's own.

Each channel is scaled by its noise level. The single-channel estimator then runs on one *mixture*
(a weighted sum of the channels, or spatial filter) after another, and after each run the poles are
fitted to all channels. The first mixture is the first principal component. Each later one is
steered at the highest peak in the residual, so that a mode which is weak in every channel is found
with the array gain of all of them.

A mode's *support* is the amount by which the residual energy would rise if the mode were dropped.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.dense import Criteria, estimate
from poletrack.estimate.joint._fit import JointFit, JointWindow
from poletrack.estimate.search import (
    CLOSE,
    EARLY_ONSETS,
    GATE,
    LOCAL_BINS,
    LONE,
    MAX_DAMPING,
    MAX_MODES,
    MERGED,
    OSCILLATION,
    OUTCOME,
    SAMPLE_MODE,
    WEAK_MODE_ERROR,
    WHITE,
    Noise,
    Policy,
)

_MOST_MIXTURES = 8
"""The maximum number of mixtures of the channels that are searched in one window."""

_MOST_VALUES = 2**21
"""The maximum product of the number of modes and a window's length. It bounds a fit's memory."""

_NEIGHBOURS = 10
"""The number of nearest modes that are refitted when a mode is dropped."""

_MOST_TRIALS = 100
"""The maximum number of trial fits with a mode removed, per window. It bounds the running time."""

_MOST_GROWTH = 25.0, 3.0
"""The maximum growth of a reported mode, in nepers per window: in a complete fit, and in an
incomplete one. A mode that grows more only imitates an onset or the window's last samples."""

_PLAIN = 30.0
"""A mode whose support exceeds this multiple of the threshold is kept without trying a fit that
omits it."""

_ALIKE = 0.9
"""The modal assurance criterion (MAC) above which two mode shapes count as the same."""

_RESOLUTION = 1e-7
"""The minimum noise level of a channel, as a fraction of its peak amplitude. The normal equations
cannot resolve finer detail."""


class _Peak(NamedTuple):
    cycles: float
    mixture: np.ndarray


def mac(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the modal assurance criterion (MAC) of each row of `a` with each row of `b`.

    The MAC (Allemang and Brown, 1982) is ``|a^H b|^2 / (|a|^2 |b|^2)``. It is 1 for shapes that
    differ only by a factor, and 0 for orthogonal shapes. Only the channels that are finite in both
    shapes are used, and the result is 1 if there are none.
    """
    a_known, b_known = np.isfinite(a), np.isfinite(b)
    a, b = (np.nan_to_num(x) for x in (a, b))
    a, b = (x / np.maximum(abs(x).max(axis=1, keepdims=True), 1e-300) for x in (a, b))
    norms = (abs(a) ** 2 @ b_known.T) * (a_known @ abs(b.T) ** 2)
    return np.where(norms > 0, abs(a.conj() @ b.T) ** 2 / np.maximum(norms, 1e-300), 1.0)


def find_joint_modes(
    samples: np.ndarray,
    at: float,
    criteria: Criteria,
    noise: Noise = WHITE,
    policy: Policy = LONE,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the modes that the channels of one window share.

    Return their `SAMPLE_MODE` rows, their shapes at the sample index `at`, and the window's
    `OUTCOME`. The caller must set each row's amplitude and phase from its shape.

    `samples` has a row for each channel, and every channel is finite and not constant. `noise.taps`
    is one filter for all channels, or has a row for each. The other arguments are as for
    `estimate`.
    """
    taps = np.broadcast_to(noise.taps, (len(samples), noise.taps.shape[-1]))
    scales = abs(samples).max(axis=1)
    own = taps if samples.dtype.kind == "c" else taps.real
    pairs = zip(samples / scales[:, None], own, strict=True)
    filtered = np.column_stack([np.convolve(channel, tap, "valid") for channel, tap in pairs])
    flat = noise._replace(taps=WHITE.taps, level=0.0)
    search = _JointSearch(filtered, at - taps.shape[1] + 1, criteria, flat, policy)
    rows, shapes = search.run()
    lags = np.arange(taps.shape[1])
    steady = np.exp(-2j * np.pi * np.outer(rows["frequency"], lags))
    damped = (steady * np.exp(np.outer(rows["damping"], lags))) @ taps.T
    # Near a zero of a filter, dividing by a damped mode's gain would inflate its shape. Use the
    # gain for an undamped mode there.
    gains = np.where(abs(damped) > abs(steady @ taps.T) / 2, damped, steady @ taps.T)
    return rows, shapes * scales / np.where(gains == 0, 1, gains), search.outcome


class _JointSearch:
    def __init__(
        self, samples: np.ndarray, at: float, criteria: Criteria, noise: Noise, policy: Policy
    ) -> None:
        self._length, self._at, self._criteria = len(samples), at, criteria
        self.outcome = np.zeros(1, OUTCOME)
        self._noise, self._policy = noise, policy
        self._is_complex = samples.dtype.kind == "c"
        centred = samples if self._is_complex else samples - samples.mean(axis=0)
        self._floors = _RESOLUTION * abs(centred).max(axis=0) + 1e-15
        power = abs(np.fft.fft(centred * np.hanning(len(samples))[:, None], axis=0)) ** 2
        self._levels = np.maximum(np.sqrt(np.median(power, axis=0) / len(samples)), self._floors)
        self._samples, self._first, self._trials = centred, 0, 0
        self._rows, self._merged = np.empty(0, SAMPLE_MODE), np.empty(0, SAMPLE_MODE)
        self._origins = np.empty(0, int)  # the mixture in which each mode was found

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        false_alarm = self._criteria.false_alarm
        count, channels = self._samples.shape
        # Noise power summed over the channels has a gamma distribution, not an exponential one.
        chance = min(false_alarm / 2 / count, 0.01)
        self._threshold = scipy.special.gammainccinv(channels, chance)
        self._gate = self._threshold + (1 - GATE) * math.log(chance)
        # Real weights have about half as many degrees of freedom with which to fit the noise.
        freedom = channels if self._is_complex else (channels + 1) / 2
        steered = max(count * math.exp(-scipy.special.gammainccinv(freedom, chance)), 1e-200)
        white = self._samples / self._levels
        principal = np.linalg.eigh(white.T @ white.conj())[1][:, -1]
        found = self._examine(principal, false_alarm / (2 if channels > 1 else 1))
        if len(found):  # If there is an onset, keep only the side that this search has fitted.
            self._first, stop = found["start"][0], found["stop"][0]
            self._samples = self._samples[self._first : stop]
        self._policy = self._policy._replace(onsets=min(self._policy.onsets, EARLY_ONSETS))
        self._fit = JointFit(self._window(), np.empty((0, 2), complex))
        self._add(found, 0)
        fruitless: list[float] = []
        for number in range(1, min(2 * channels - 1, _MOST_MIXTURES)):
            if number > 1 and self.outcome["is_incomplete"]:
                break  # The remaining peaks are errors of the model, not new modes.
            if (peak := self._highest_peak(fruitless)) is None:
                break
            if not self._add(self._examine(peak.mixture, steered), number, peak.cycles):
                fruitless.append(peak.cycles)
        while self._join_pieces():
            pass
        if len(self._rows) > _NEIGHBOURS + 1 and self._trials:
            self._refit(self._fit.exponents)
        return self._describe()

    def _window(self) -> JointWindow:
        times = (self._first + np.arange(len(self._samples)) - self._at) / self._length
        return JointWindow(self._samples / self._levels, times)

    def _examine(self, mixture: np.ndarray, false_alarm: float) -> np.ndarray:
        mixed = (self._samples / self._levels) @ mixture.conj()
        criteria = self._criteria._replace(false_alarm=false_alarm)
        found = estimate(mixed[None], self._at - self._first, criteria, self._noise, self._policy)
        self.outcome["noise_poles"] += found.outcomes["noise_poles"]
        self.outcome["is_incomplete"] |= found.outcomes["is_incomplete"]
        return found.modes

    def _add(self, found: np.ndarray, origin: int, aim: float | None = None) -> bool:
        """Add the new modes among `found` to the joint fit, and say whether any of them is kept.

        `found` comes from one weighted sum of the channels, and `origin` is that sum's number in
        the search. The mode nearest the frequency `aim` is tried even if it is close to a known
        mode.
        """
        found["group"] += (found["group"] > 0) * origin * 2 * MAX_MODES
        self._merged = np.concatenate((self._merged, found[found["kind"] == MERGED]))
        found = found[found["kind"] != MERGED]
        errors = np.hypot(found["damping_std"], 2 * np.pi * found["frequency_std"]) * self._length
        new, known = self._exponents(found), self._fit.exponents.copy()
        are_same = abs(new[:, :1] - known[:, 0]) < np.minimum(3 * errors, np.pi)[:, None] + 0.01
        for k, j in np.argwhere(are_same):  # A chirp may be detected only in a later mixture.
            known[j, 1] = known[j, 1] or new[k, 1]
        is_apart = ~are_same.any(axis=1)
        if aim is not None and len(found):
            is_apart[abs(found["frequency"] - aim).argmin()] = True
        numbers = len(self._samples) * (2 if self._is_complex else 1)
        room = max(min(numbers // 6, _MOST_VALUES // len(self._samples)) - len(self._rows), 0)
        is_new = np.flatnonzero(is_apart)
        if len(is_new) > room:
            is_new = np.sort(is_new[np.argsort(-found["snr_db"][is_new], kind="stable")[:room]])
            self.outcome["is_incomplete"] = True
        if len(is_new):
            self._rows = np.concatenate((self._rows, found[is_new]))
            self._origins = np.r_[self._origins, [origin] * len(is_new)]
            self._refit(np.concatenate((known, new[is_new])))
            while len(self._rows) and self._drop_weakest():
                pass
        if len(is_new) or origin == 0:  # Update each channel's noise level from the residual.
            variances = (abs(self._fit.residual) ** 2).sum(axis=0) / self._fit.dof
            self._levels = np.maximum(np.sqrt(variances) * self._levels, self._floors)
            self._refit(self._fit.exponents)
        return origin in self._origins

    def _exponents(self, rows: np.ndarray) -> np.ndarray:
        p1 = (2j * np.pi * rows["frequency"] - rows["damping"]) * self._length
        return np.column_stack((p1, 1j * np.pi * rows["chirp_rate"] * self._length**2))

    def _refit(self, exponents: np.ndarray) -> None:
        self._fit = JointFit(self._window(), exponents).refined(self._rows["kind"] == OSCILLATION)

    def _drop_weakest(self) -> bool:
        """Try to drop the least significant mode, and say whether it was dropped.

        A mode is dropped if the other modes can replace it, or if it duplicates a line that was
        already found in another weighted sum of the channels.
        """
        fit, are_pieces, origins = self._fit, self._are_pieces(), self._origins
        # Later mixtures were steered at peaks that may be noise, so their threshold is doubled.
        needed = fit.noises() * np.where(origins == 0, 1, 2) * self._threshold + 1e-300
        margins = fit.supports() / needed
        # Keep modes that form one line: they passed the test together, though each alone may fail.
        groups = self._rows["group"]
        margins[(are_pieces & (groups[:, None] == groups) & (groups > 0)).sum(axis=1) > 1] = np.inf
        margins[(are_pieces & (origins[:, None] > origins)).any(axis=1)] = 0
        weakest = len(margins) - 1 - int(margins[::-1].argmin())
        if margins[weakest] > _PLAIN:
            return False
        return self._drop(
            weakest, fit.exponents, needed[weakest] if margins[weakest] >= 1 else np.inf
        )

    def _join_pieces(self) -> bool:
        """Replace two close, unchirped modes of the same shape by one chirp, if it fits as well.

        Say whether a pair was replaced.
        """
        fit = self._fit
        is_steady = (fit.exponents[:, 1] == 0) & (self._rows["kind"] == OSCILLATION)
        if is_steady.sum() < 2:
            return False
        for j, k in np.argwhere(np.triu(self._are_pieces(), 1) & np.outer(is_steady, is_steady)):
            exponents = fit.exponents.copy()
            exponents[j] = exponents[[j, k], 0].mean(), 1e-9j
            if self._drop(k, exponents, fit.noises()[k] * self._threshold):
                return True
        return False

    def _drop(self, mode: int, exponents: np.ndarray, most: float) -> bool:
        """Try to drop `mode`, refitting its neighbours from `exponents`. Say if it was dropped.

        The mode is kept if dropping it would raise the residual energy by more than `most`, or if
        `_MOST_TRIALS` trials have already been made.
        """
        self._trials += 1
        if self._trials > _MOST_TRIALS:
            self.outcome["is_incomplete"] |= most == np.inf  # A mode that had to be dropped stays.
            return False
        others = np.arange(len(exponents)) != mode
        apart = abs(exponents[:, 0].imag - exponents[mode, 0].imag) - abs(exponents[:, 0].real)
        near = np.sort(np.flatnonzero(others)[apart[others].argsort(kind="stable")[:_NEIGHBOURS]])
        without = JointFit(self._fit.part(np.r_[near, mode]), exponents[near])
        without = without.refined(self._rows["kind"][near] == OSCILLATION)
        if without.rss - self._fit.rss > most:
            return False
        exponents = exponents.copy()
        exponents[near] = without.exponents
        without = JointFit(self._fit.window, exponents[others])
        self._fit, self._rows, self._origins = without, self._rows[others], self._origins[others]
        return True

    def _are_pieces(self) -> np.ndarray:
        """Return a mask of the pairs of modes that are close in frequency and share a shape."""
        p1, shapes = self._fit.exponents[:, 0], self._fit.shapes
        reach = 2 * np.pi * CLOSE + np.minimum.outer(abs(p1.real), abs(p1.real))
        return (abs(np.subtract.outer(p1.imag, p1.imag)) < reach) & (mac(shapes, shapes) > _ALIKE)

    def _highest_peak(self, fruitless: list[float]) -> _Peak | None:
        """Return the residual's highest spectral peak and the channel weights that maximise it.

        Return None unless a peak exceeds the threshold, away from the frequencies in `fruitless`,
        which were already tried without success. The window's first quarter is also searched alone,
        because a damped mode has its energy there.
        """
        residual, best, peak = self._fit.residual, self._gate, None
        for span in (len(residual), len(residual) // 4):
            bins = np.fft.fft(residual[:span], 2 * span, axis=0)
            cycles = np.fft.fftfreq(2 * span)
            colour = self._noise.colour[(cycles % 1 * len(self._noise.colour)).astype(int)]
            power = (abs(bins) ** 2).sum(axis=1) / (span * colour * (2 if self._is_complex else 1))
            power[: 0 if self._is_complex else 1] = power[
                2 * span if self._is_complex else span :
            ] = 0
            for old in fruitless:
                power[abs(cycles - old) * span < CLOSE] = 0
            if power.max() > best:
                best, k = power.max(), power.argmax()
                outer = np.outer(bins[k], bins[k].conj())
                peak = _Peak(
                    cycles[k], np.linalg.eigh(outer if self._is_complex else outer.real)[1][:, -1]
                )
        return peak

    def _describe(self) -> tuple[np.ndarray, np.ndarray]:
        rows, fit = self._rows, self._fit
        if not len(rows):
            return rows, fit.shapes
        p1, cycle, noises = fit.exponents[:, 0], 2 * np.pi * self._length, fit.noises() + 1e-300
        snr = np.maximum(fit.energies() / noises, 1e-30)
        is_incomplete = bool(self.outcome["is_incomplete"][0])
        # Errors are widened as for one channel: for a weak mode, and for an incomplete fit.
        widening = (1 + WEAK_MODE_ERROR / np.maximum(snr, 10)) * (
            LOCAL_BINS if is_incomplete else 1
        )
        variances = fit.variances(rows["kind"] == OSCILLATION) * (noises * widening)[:, None]
        stds = np.minimum(np.sqrt(abs(variances)), cycle / 2)
        rows["frequency"], rows["frequency_std"] = p1.imag / cycle, stds[:, 1] / cycle
        rows["damping"], rows["damping_std"] = -p1.real / self._length, stds[:, 0] / self._length
        rows["chirp_rate"] = 2 * fit.exponents[:, 1].imag / (cycle * self._length)
        rows["snr_db"] = 10 * np.log10(snr / 2 if self._is_complex else snr)
        shapes = fit.shapes * np.exp(fit.levels)[:, None]
        merged, its_shapes = self._merge()
        rows, shapes = np.concatenate((rows, merged)), np.concatenate((shapes, its_shapes))
        is_inside = self._is_complex | ((rows["frequency"] > 0) & (rows["frequency"] <= 0.5))
        is_inside &= -rows["damping"] * self._length < _MOST_GROWTH[is_incomplete]
        is_inside &= rows["damping"] < MAX_DAMPING
        kept = np.flatnonzero(is_inside & np.isin(rows["kind"], (OSCILLATION, MERGED)))
        kept = kept[rows["frequency"][kept].argsort(kind="stable")]
        return rows[kept], shapes[kept] * self._levels

    def _merge(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a row and a shape for each group of close modes that may be one modulated line.

        The modes of a group must all have the same shape.
        """
        fit, are_pieces = self._fit, mac(self._fit.shapes, self._fit.shapes) > _ALIKE
        kept, shapes = [], [fit.shapes[:0]]
        for k, group in enumerate(self._merged["group"]):
            members = self._rows["group"] == group
            if members.sum() > 1 and are_pieces[members][:, members].all():
                line = fit.waves[:, members] @ fit.shapes[members]
                window = fit.window._replace(samples=line if self._is_complex else line.real)
                one = JointFit(window, self._exponents(self._merged[k : k + 1]))
                # The joint fit may have moved the members, so check that the line still fits.
                if one.rss < np.sum(abs(window.samples) ** 2) / 2:
                    kept.append(k)
                    shapes.append(one.shapes * np.exp(one.levels))
        return self._merged[kept], np.concatenate(shapes)
