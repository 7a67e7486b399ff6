"""Bursts injected into LIGO noise, found by coincidence, beside gwpy's Q-transform.

Each search gets the lowest threshold that its own time shifts allow at one false-alarm rate. Needs
--data, with pairs of GWOSC files of H1 and L1 in its ligo/ and mergers/.
"""

import time
import tomllib
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from examples.merger import merger
from scipy.signal import find_peaks, welch

import poletrack
from benchmarks._report import Report
from poletrack.core.settings import Analysis, Plan, Stream, ranking_of
from poletrack.estimate.bursts import Trigger, best_match
from poletrack.estimate.bursts._coherence import time_tolerance
from poletrack.stream._framer import Framer

SLOW = True

_CONFIG = Path(__file__).parents[1] / "configs" / "gravitational-burst.toml"
_ANALYSIS = Analysis.checked(tomllib.loads(_CONFIG.read_text()))
_MERGERS = np.array([1126259462.42, 1135136350.65, 1167559936.60, 1186741861.53])
_FALSE_ALARM_RATE = 1.7e-4  # Hz
_MARGIN, _SPACING = 2.0, 2.0  # seconds left out at the ends and round a merger; between signals
_SNRS = (4.5, 5.5, 6.5, 8, 10)
_SOLAR_MASS = 4.925e-6  # s
_TILE = np.dtype([(name, float) for name in ("time", "low", "high", "energy")])


class Pair(NamedTuple):
    """Two triggers that agree, apart from their times."""

    time: float
    lag: float
    tolerance: float
    rank: float


def run(report: Report) -> None:
    if report.data is None:
        print("skipped: give --data")
        return
    files = sorted(report.data.glob("[lm]*/H-H1*.hdf5"))
    noises = [Noise(path, path.with_name(path.name.replace("H-H1", "L-L1"))) for path in files]
    searches: dict[str, Any] = {"poletrack": Templates(), "Q-transform": QTransform()}
    costs = {name: _cost(search.triggers, noises) for name, search in searches.items()}
    whole = _cost(lambda x, rate: poletrack.track(x, rate, config=_CONFIG), noises)
    least = {name: _threshold(search, noises) for name, search in searches.items()}
    report.table(
        ["search", "threshold, as an SNR", "CPU ms a second"],
        [[name, least[name] ** 0.5, 1e3 * costs[name]] for name in searches]
        + [["poletrack, with the rows", least["poletrack"] ** 0.5, 1e3 * whole]],
    )
    report.at_most("time over the Q-transform's", costs["poletrack"] / costs["Q-transform"], 1)
    print()

    lines, halves, passes = [], {}, 3 if report.full else 1
    for family, ratio in product((damped_sinusoid, chirp), (1, 2)):
        random, found = report.generator(f"{family.__name__} {ratio}"), {}
        for snr, noise, _ in product(_SNRS, noises, range(passes)):
            each = snr * np.array([ratio, 1]) * np.sqrt(2 / (1 + ratio**2))
            strains, times = noise.injected(family, random.permutation(each), random)
            for name, search in searches.items():
                pairs = search.pairs(*(search.triggers(x, noise.rate) for x in strains), near=True)
                hits = [p.time for p in pairs if p.lag <= p.tolerance and p.rank > least[name]]
                is_found = (abs(np.subtract.outer(times, hits)) < 0.25).any(axis=1)
                found.setdefault((name, snr), []).extend(is_found)
        for name in searches:
            shares = [np.mean(found[name, snr]) for snr in _SNRS]
            half = float(np.interp(0.5, np.maximum.accumulate(shares), _SNRS, right=np.inf))
            halves[family, ratio, name] = half
            label = family.__name__.replace("_", " ")
            lines.append([label, f"{ratio}:1", name, *(f"{x:.0%}" for x in shares), half])
    report.table(["signal", "SNRs", "search", *(f"SNR {x}" for x in _SNRS), "half found at"], lines)
    print(f"{len(found[name, snr])} signals a cell.\n")
    for family, most in ((damped_sinusoid, 5.7), (chirp, 7.0)):
        most = min(most, halves[family, 1, "Q-transform"])
        report.at_most(f"{family.__name__}: half found at", halves[family, 1, "poletrack"], most)
    _recovered(report, noises)


def _cost(search: Callable[[np.ndarray, float], object], noises: Sequence["Noise"]) -> float:
    """Processor seconds for a second of strain at 4096 Hz."""
    strains = [strain for noise in noises if noise.rate == 4096 for strain in noise.strains]
    costs = []
    for strain in 3 * strains:
        start = time.process_time()
        search(strain, 4096.0)
        costs.append((time.process_time() - start) / (len(strain) / 4096))
    return float(np.median(costs))


def _threshold(search: Any, noises: Sequence["Noise"]) -> float:
    """The rank that chance passes at the false-alarm rate, with all of H1 slid past all of L1."""
    sides = [
        [
            trigger
            for noise in noises
            for trigger in search.triggers(noise.strains[k], noise.rate)
            if noise.is_valid(search.time(trigger))
        ]
        for k in (0, 1)
    ]
    pairs = sorted(search.pairs(*sides, near=False), key=lambda pair: -pair.rank)
    rates = np.cumsum([2 * pair.tolerance for pair in pairs]) / sum(x.live for x in noises) ** 2
    return pairs[rates.searchsorted(_FALSE_ALARM_RATE)].rank


def _recovered(report: Report, noises: Sequence["Noise"]) -> None:
    """The SNR of each detector's burst, as a share of the signal's."""
    random, lines = report.generator("recovered"), []
    for family, snr in product((damped_sinusoid, chirp), (10, 20)):
        shares = []
        for noise in noises:
            strains, times = noise.injected(family, [snr, snr], random)
            for strain in strains:
                events = poletrack.track(strain, noise.rate, config=_CONFIG).events
                near = (events["snr_db"][abs(events["time"] - at) < 0.25] for at in times)
                shares += [10 ** (each.max(initial=-np.inf) / 20) / snr for each in near]
        lines.append([family.__name__.replace("_", " "), snr, *np.percentile(shares, [10, 50, 90])])
    print()
    report.table(["signal", "SNR", "recovered share: 10%", "median", "90%"], lines)
    report.at_most("error of the median SNR", max(abs(line[3] - 1) for line in lines[:2]), 0.1)


def damped_sinusoid(t: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """From 60 to 400 Hz, with a quality factor from 3 to 30. Complex, as its phase is free."""
    frequency, quality = np.exp(random.uniform(np.log([60, 3]), np.log([400, 30])))
    return (t >= 0) * np.exp(np.pi * frequency * (2j - 1 / quality) * t.clip(0))


def chirp(t: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Two equal black holes of 30 to 100 suns in all: a Newtonian inspiral, then a ring-down."""
    return merger(t, random.uniform(30, 100) * _SOLAR_MASS)


class Noise:
    """The strain of two detectors, round a merger."""

    def __init__(self, *paths: Path) -> None:
        signals = [poletrack.read(path) for path in paths]
        self.strains, self.rate = [one.samples[:, 0] for one in signals], signals[0].rate
        self._duration, self._mergers = (
            len(self.strains[0]) / self.rate,
            _MERGERS - signals[0].start,
        )
        self.live = sum(map(self.is_valid, np.arange(0, self._duration, 0.01))) * 0.01

    def is_valid(self, at: float) -> bool:
        return _MARGIN < at < self._duration - _MARGIN and min(abs(at - self._mergers)) > 1

    def injected(
        self, family: Callable[..., np.ndarray], snrs: Sequence[float], random: np.random.Generator
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Add signals to both detectors, with any phase and a delay of up to 10 ms."""
        times = np.arange(random.uniform(0, _SPACING), self._duration, _SPACING)
        times = times[[self.is_valid(at) for at in times]]
        t = np.arange(-self.rate, self.rate) / self.rate
        low, high = _ANALYSIS.band
        strains = [strain.copy() for strain in self.strains]
        spectra = [welch(one, self.rate, nperseg=len(t), average="median") for one in self.strains]
        for at in times:
            signal = family(t, random)
            for strain, snr, (frequencies, density) in zip(strains, snrs, spectra, strict=True):
                wave = (signal * np.exp(2j * np.pi * random.random())).real
                power = abs(np.fft.rfft(wave) / self.rate) ** 2 / density
                inside = (frequencies >= low) & (frequencies <= high)
                size = np.sqrt(4 * power[inside].sum() * frequencies[1])
                start = round((at + t[0] + random.uniform(-0.005, 0.005)) * self.rate)
                strain[start : start + len(t)] += snr / size * wave
        return strains, times


class Templates:
    """poletrack's search, with a threshold so low that the benchmark can choose its own."""

    def __init__(self) -> None:
        coincidence = _ANALYSIS.coincidence.model_copy(update={"snr_db": 16.8})
        self._analysis = _ANALYSIS.model_copy(update={"coincidence": coincidence})
        self._ranking = ranking_of(self._analysis)._replace(least=0)

    def triggers(self, strain: np.ndarray, rate: float) -> list[Trigger]:
        framer = Framer(Plan(Stream("strain", rate), self._analysis))
        return [x for x in (*framer.push(strain), *framer.finish()) if isinstance(x, Trigger)]

    def time(self, trigger: Trigger) -> float:
        return trigger.time

    def pairs(self, one: list[Trigger], other: list[Trigger], *, near: bool) -> list[Pair]:
        """Those that are `near` agree in time. Otherwise time is left to the shifts."""
        ranking, found = self._ranking if near else self._ranking._replace(delay=np.inf), []
        for a, b in product(one, other):
            is_promising = abs(a.time - b.time) < 1 if near else a.energy + b.energy > 45
            if is_promising and (match := best_match((a, b), ranking)):
                tolerance = time_tolerance(self._ranking, match.peaks["pole"])[0]
                found.append(Pair(match.peaks["time"].mean(), 0.0, tolerance, match.rank))
        return found


class QTransform:
    """gwpy's. A pair must overlap in frequency, and ranks as its weaker tile."""

    _TOLERANCE, _REACH = 0.057, 16.0  # s, Hz

    def triggers(self, strain: np.ndarray, rate: float) -> np.ndarray:
        """The loudest tile of any Q in each 0.1 s, with gwpy's own whitening and tiling."""
        from gwpy.signal.qtransform import QTiling
        from gwpy.timeseries import TimeSeries

        white = TimeSeries(strain, sample_rate=rate).whiten(2, 1, highpass=20)
        spectrum, duration = white.fft().value, len(strain) / rate
        times = np.arange(0, duration, 0.002)
        best = np.zeros(len(times), _TILE)
        best["time"] = times
        for plane in QTiling(duration, rate, (4, 64), _ANALYSIS.band):
            gram = plane.transform(spectrum, norm="median", epoch=0)
            for frequency, row in zip(plane.frequencies, gram.energies, strict=True):
                # Energy over its median is SNR squared over 2 ln 2.
                energy = np.interp(times, row.times.value, row.value) * 2 * np.log(2)
                louder, half = energy > best["energy"], np.sqrt(np.pi) * frequency / plane.q
                best["energy"][louder] = energy[louder]
                best["low"][louder], best["high"][louder] = frequency - half, frequency + half
        return best[find_peaks(best["energy"], height=12, distance=50)[0]]

    def time(self, tile: np.void) -> float:
        return tile["time"]

    def pairs(self, one: Sequence[np.void], other: Sequence[np.void], *, near: bool) -> list[Pair]:
        a, b = (side.ravel() for side in np.meshgrid(np.array(one), np.array(other)))
        lags = abs(a["time"] - b["time"])
        agree = np.maximum(a["low"], b["low"]) - np.minimum(a["high"], b["high"]) <= self._REACH
        agree &= lags < (1 if near else np.inf)
        columns = a["time"][agree], lags[agree], np.minimum(a["energy"], b["energy"])[agree]
        return [
            Pair(at, lag, self._TOLERANCE, rank) for at, lag, rank in zip(*columns, strict=True)
        ]
