"""Bursts injected into LIGO noise, found by coincidence, beside gwpy's Q-transform.

Both searches make a list of bursts for each detector, and both lists go through the same test of
coincidence and the same time shifts. Needs --data, with GWOSC files of H1 and L1 in its ligo/.
"""

import time
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from examples.merger import merger
from scipy.signal import find_peaks, welch

from benchmarks._report import Report
from poletrack.config import Analysis
from poletrack.events import EventDetector
from poletrack.events._coincidence import TIME_ERROR
from poletrack.files import open_recording
from poletrack.stream import Batch, Framer, Linker, Plan, Stream, solve

SLOW = True

_CONFIG = Path(__file__).parents[1] / "configs" / "gravitational-burst.toml"
_KNOWN_EVENT = 1126259462.42  # GW150914, which is neither noise nor an injection
_MARGIN, _SPACING = 2.0, 1.25  # seconds left out at the ends and round that event; between signals
_SNRS = (6, 8, 10, 12, 16)
_PASSES = 2
_SOLAR_MASS = 4.925e-6  # s
_TRIGGER = np.dtype([(name, float) for name in ("time", "low", "high", "snr_db")])


def run(report: Report) -> None:
    if report.data is None:
        print("skipped: give --data")
        return
    analysis = Analysis.checked(tomllib.loads(_CONFIG.read_text()))
    noise = Noise(report.data / "ligo", analysis)
    searches = {"poletrack": noise.poletrack, "Q-transform": noise.q_transform}

    background, costs = {}, {}
    for name, search in searches.items():
        search(noise.strain[0][: len(noise.strain[0]) // 4])  # compiles and imports
        start = time.process_time()
        background[name] = [noise.valid(search(strain)) for strain in noise.strain]
        costs[name] = (time.process_time() - start) / (2 * noise.duration)
    chance = {name: noise.shifted(*triggers) for name, triggers in background.items()}
    # The config sets the rate, and the Q-transform gets the lowest threshold that keeps to it.
    allowed = int((chance["poletrack"] >= analysis.burst.snr_db).sum())
    thresholds = {
        "poletrack": analysis.burst.snr_db,
        "Q-transform": np.nextafter(np.sort(chance["Q-transform"])[-allowed - 1], np.inf),
    }
    report.table(
        ["search", "threshold (SNR)", "bursts in noise", "shifted pairs", "CPU s / s of data"],
        [
            [
                name,
                10 ** (least / 20),
                sum(int((one["snr_db"] >= least).sum()) for one in background[name]),
                int((chance[name] >= least).sum()),
                costs[name],
            ]
            for name, least in thresholds.items()
        ],
    )
    seconds = noise.live**2 / (2 * noise.tolerance)
    print(
        f"{noise.live:.0f} s of noise a detector, {seconds:,.0f} s shifted: the false-alarm rate"
        f" is {'about' if allowed else 'below'} {max(allowed, 1) / seconds:.1e} Hz\n"
    )

    random, rows = np.random.default_rng(report.seed), []
    for family in (damped_sinusoid, chirp):
        found = {name: np.zeros((len(_SNRS), _PASSES)) for name in searches}
        for at in np.ndindex(len(_SNRS), _PASSES):
            strains, times = noise.injected(family, _SNRS[at[0]], random)
            for name, search in searches.items():
                found[name][at] = noise.share_found(*map(search, strains), times, thresholds[name])
        for name, shares in found.items():
            label = family.__name__.replace("_", " ")
            rows.append([label, name, *(f"{share:.0%}" for share in shares.mean(axis=1))])
    report.table(["signal", "search", *(f"SNR {snr}" for snr in _SNRS)], rows)
    print(
        f"SNR is a matched filter's, in each detector. About {_PASSES * len(times)} signals a cell."
    )


def damped_sinusoid(t: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """From 60 to 400 Hz, with a quality factor from 3 to 30. Complex, as its phase is free."""
    frequency, quality = np.exp(random.uniform(np.log([60, 3]), np.log([400, 30])))
    return (t >= 0) * np.exp(np.pi * frequency * (2j - 1 / quality) * t.clip(0))


def chirp(t: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Two equal black holes of 30 to 100 suns in all: a Newtonian inspiral, then a ring-down."""
    return merger(t, random.uniform(30, 100) * _SOLAR_MASS)


class Noise:
    """The strain of two detectors, and the searches and tests that are run on it."""

    def __init__(self, folder: Path, analysis: Analysis) -> None:
        self.strain = []
        for path in sorted(folder.glob("[HL]-*.hdf5"))[:2]:
            with open_recording(path) as recording:
                stream = recording.channels[0]
                self.strain.append(recording.read()[0])
        self.rate, self.duration = stream.rate, len(self.strain[0]) / stream.rate
        self.plan = Plan(Stream("strain", self.rate), analysis)
        self.window = self.plan.window / self.rate
        self.tolerance = analysis.coincidence.delay + TIME_ERROR * self.window
        self._event = _KNOWN_EVENT - stream.start
        self.live = self._is_valid(np.arange(0, self.duration, 0.01)).sum() * 0.01

    def _is_valid(self, times: np.ndarray) -> np.ndarray:
        inside = (times > _MARGIN) & (times < self.duration - _MARGIN)
        return inside & (abs(times - self._event) > _MARGIN / 2)

    def valid(self, triggers: np.ndarray) -> np.ndarray:
        return triggers[self._is_valid(triggers["time"])]

    def injected(
        self, family: Callable[..., np.ndarray], snr: float, random: np.random.Generator
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Add signals to both detectors, with any phase and a delay of up to 10 ms."""
        times = np.arange(random.uniform(0, _SPACING), self.duration, _SPACING)
        times = times[self._is_valid(times)]
        t = np.arange(-self.rate, self.rate) / self.rate
        low, high = self.plan.analysis.band
        strains = [strain.copy() for strain in self.strain]
        spectra = [welch(one, self.rate, nperseg=len(t), average="median") for one in self.strain]
        for at in times:
            signal = family(t, random)
            for strain, (frequencies, density) in zip(strains, spectra, strict=True):
                wave = (signal * np.exp(2j * np.pi * random.random())).real
                power = abs(np.fft.rfft(wave) / self.rate) ** 2 / density
                inside = (frequencies >= low) & (frequencies <= high)
                size = np.sqrt(4 * power[inside].sum() * frequencies[1])
                start = round((at + t[0] + random.uniform(-0.005, 0.005)) * self.rate)
                strain[start : start + len(t)] += snr / size * wave
        return strains, times

    def poletrack(self, strain: np.ndarray) -> np.ndarray:
        framer, linker = Framer(self.plan), Linker(self.plan)
        work = [*framer.push(strain), *framer.finish()]
        rows = [linker.push(solve(batch)).rows for batch in work if isinstance(batch, Batch)]
        detector = EventDetector(self.plan.analysis)
        detector.open(self.plan)
        events = detector.push("strain", np.concatenate(rows), self.duration)
        events = np.append(events, detector.close("strain"))
        columns = ["time", "frequency_low", "frequency_high", "snr_db"]
        return np.array(events[columns].tolist(), _TRIGGER)

    def q_transform(self, strain: np.ndarray) -> np.ndarray:
        """The loudest tile of any Q in each 0.1 s, with gwpy's own whitening and tiling."""
        from gwpy.signal.qtransform import QTiling
        from gwpy.timeseries import TimeSeries

        white = TimeSeries(strain, sample_rate=self.rate).whiten(2, 1, highpass=20)
        spectrum, duration = white.fft().value, len(strain) / self.rate
        times = np.arange(0, duration, 0.002)
        best = np.zeros(len(times), _TRIGGER)
        best["time"] = times
        for plane in QTiling(duration, self.rate, (4, 64), self.plan.analysis.band):
            gram = plane.transform(spectrum, norm="median", epoch=0)
            for frequency, row in zip(plane.frequencies, gram.energies, strict=True):
                # Energy over its median is SNR squared over 2 ln 2.
                energy = np.interp(times, row.times.value, row.value) * 2 * np.log(2)
                snr_db = 10 * np.log10(energy.clip(1))
                louder, half = snr_db > best["snr_db"], np.sqrt(np.pi) * frequency / plane.q
                best["snr_db"][louder] = snr_db[louder]
                best["low"][louder], best["high"][louder] = frequency - half, frequency + half
        return best[find_peaks(best["snr_db"], distance=50)[0]]

    def _pairs(self, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean time, the lag and the weaker SNR of each pair that agrees in frequency."""
        a, b = (side.ravel() for side in np.meshgrid(one, other))
        apart = np.maximum(a["low"], b["low"]) - np.minimum(a["high"], b["high"])
        a, b = a[apart <= 1 / self.window], b[apart <= 1 / self.window]
        weaker = np.minimum(a["snr_db"], b["snr_db"])
        return (a["time"] + b["time"]) / 2, abs(a["time"] - b["time"]), weaker

    def shifted(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The SNR of every pair that some time shift makes coincide."""
        _, lag, weaker = self._pairs(one, other)
        return weaker[lag > self.tolerance]

    def share_found(
        self, one: np.ndarray, other: np.ndarray, injected: np.ndarray, least: float
    ) -> float:
        times, lag, weaker = self._pairs(one, other)
        times = times[(lag <= self.tolerance) & (weaker >= least)]
        return float((abs(times - injected[:, None]) < 0.25).any(axis=1).mean())
