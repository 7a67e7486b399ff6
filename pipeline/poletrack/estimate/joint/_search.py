"""The search: the modes of one mixture of the channels after another, each time fitted to all.

The first mixture is the principal one. Each later one points at the highest peak that the fit has
left, so that a mode which is weak in every channel is found with the gain of all of them.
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

_MOST_VALUES = 2**21
"""The modes times the samples of a window. It bounds the memory of a fit."""

_NEIGHBOURS = 10
"""The modes that are refined again when one is dropped beside them."""

_MOST_TRIALS = 100
"""The most simpler models that are tried on a window. They are counted, so as to bound its cost."""

_MOST_GROWTH = 25.0, 3.0
"""The nepers by which a reported mode may grow in the window: in a complete fit, and in one that is
not. What grows more imitates an onset or the window's last samples."""

_PLAIN = 30.0
"""A mode with so many times the support that it needs is kept without a fit that lacks it."""

_ALIKE = 0.9
"""The modal assurance criterion above which two shapes are one."""

_RESOLUTION = 1e-7
"""Of a channel's swing. Normal equations keep no more."""


class _Peak(NamedTuple):
    cycles: float
    mixture: np.ndarray


def mac(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The modal assurance criterion of each row of `a` with each of `b`, where both are known.

    It is 1 for shapes that differ only by a factor, and 0 for orthogonal ones.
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
    """The `SAMPLE_MODE` rows less amplitude and phase, their shapes at `at`, and the `OUTCOME`.

    `samples` has a row for each channel, which is finite and not constant. So have the `taps` of
    `noise`, unless the channels share them. The other arguments are those of `estimate`.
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
    # A mode at a zero of a filter cannot be seen through it. What is found there counts as steady.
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
        # Summed over the channels, a peak of noise has a gamma distribution, not an exponential.
        chance = min(false_alarm / 2 / count, 0.01)
        self._threshold = scipy.special.gammainccinv(channels, chance)
        self._gate = self._threshold + (1 - GATE) * math.log(chance)
        # A real mixture can choose half as many of its numbers to suit the noise.
        freedom = channels if self._is_complex else (channels + 1) / 2
        steered = max(count * math.exp(-scipy.special.gammainccinv(freedom, chance)), 1e-200)
        white = self._samples / self._levels
        principal = np.linalg.eigh(white.T @ white.conj())[1][:, -1]
        found = self._examine(principal, false_alarm / (2 if channels > 1 else 1))
        if len(found):  # It has also chosen the side of an onset.
            self._first, stop = found["start"][0], found["stop"][0]
            self._samples = self._samples[self._first : stop]
        self._policy = self._policy._replace(onsets=min(self._policy.onsets, EARLY_ONSETS))
        self._fit = JointFit(self._window(), np.empty((0, 2), complex))
        self._add(found, 0)
        fruitless: list[float] = []
        for number in range(1, min(2 * channels - 1, _MOST_MIXTURES)):
            if number > 1 and self.outcome["is_incomplete"]:
                break  # The peaks that are left show where the model fails, and not new modes.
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
        """Fit those rows that are new beside the others, and say whether any of them is kept.

        The row nearest the frequency `aim` is tried even if it is close to a mode that is known.
        """
        found["group"] += (found["group"] > 0) * origin * 2 * MAX_MODES
        self._merged = np.concatenate((self._merged, found[found["kind"] == MERGED]))
        found = found[found["kind"] != MERGED]
        errors = np.hypot(found["damping_std"], 2 * np.pi * found["frequency_std"]) * self._length
        new, known = self._exponents(found), self._fit.exponents.copy()
        are_same = abs(new[:, :1] - known[:, 0]) < np.minimum(3 * errors, np.pi)[:, None] + 0.01
        for k, j in np.argwhere(are_same):  # A sweep may show only in a mode's better mixtures.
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
        if len(is_new) or origin == 0:  # Only now is each channel's noise known.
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
        """Drop a mode that the others can stand in for, or another mixture's view of a line."""
        fit, are_pieces, origins = self._fit, self._are_pieces(), self._origins
        # The first mixture was not chosen for its noise, so its modes have been tested already.
        needed = fit.noises() * np.where(origins == 0, 1, 2) * self._threshold + 1e-300
        margins = fit.supports() / needed
        # The pieces of a line have passed their mixture's test together, though each alone may not.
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
        """Replace two steady modes of one shape by a sweep, if that fits as well."""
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
        """Refit the others from `exponents`, unless that adds more than `most` to the residual.

        Only the mode's neighbours are moved. Once the trials are spent, nothing more is dropped.
        """
        self._trials += 1
        if self._trials > _MOST_TRIALS:
            self.outcome["is_incomplete"] |= most == np.inf  # That mode should have gone.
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
        """For each two modes, whether they are close and have one shape."""
        p1, shapes = self._fit.exponents[:, 0], self._fit.shapes
        reach = 2 * np.pi * CLOSE + np.minimum.outer(abs(p1.real), abs(p1.real))
        return (abs(np.subtract.outer(p1.imag, p1.imag)) < reach) & (mac(shapes, shapes) > _ALIKE)

    def _highest_peak(self, fruitless: list[float]) -> _Peak | None:
        """Of the residual, or of its first quarter, where a damped mode has its energy."""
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
        """The rows and shapes of the lines that close modes of one shape may be."""
        fit, are_pieces = self._fit, mac(self._fit.shapes, self._fit.shapes) > _ALIKE
        kept, shapes = [], [fit.shapes[:0]]
        for k, group in enumerate(self._merged["group"]):
            members = self._rows["group"] == group
            if members.sum() > 1 and are_pieces[members][:, members].all():
                line = fit.waves[:, members] @ fit.shapes[members]
                window = fit.window._replace(samples=line if self._is_complex else line.real)
                one = JointFit(window, self._exponents(self._merged[k : k + 1]))
                if one.rss < np.sum(abs(window.samples) ** 2) / 2:  # The fit may have moved them.
                    kept.append(k)
                    shapes.append(one.shapes * np.exp(one.levels))
        return self._merged[kept], np.concatenate(shapes)
