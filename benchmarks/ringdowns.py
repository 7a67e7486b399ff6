"""The ring-downs of mergers: bias and coverage on simulated ones, and the scores of real ones."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

import poletrack
from benchmarks._report import Report

RATE = 2048
CONFIG = Path(__file__).parents[1] / "configs" / "gravitational-burst.toml"
TIMES = np.arange(-RATE, RATE // 4) / RATE
"""Those of a waveform, from its peak."""

REMNANTS = {
    "GW190421_213856": (163, 165),
    "GW190503_185404": (196, 196),
    "GW190513_205428": (243, 223),
    "GW190521_074359": (198, 187),
    "GW191109_010717": (120, 129),
    "GW200128_022011": (158, 148),
}
"""In Hz and 1/s, from the catalogue's final masses. They are uncertain by about 15%."""


def one_body(frequency: float, damping: float) -> np.ndarray:
    """Return a backwards-one-body peak, after an inspiral that joins it 2.5 decay times earlier."""
    x = damping * TIMES
    share = (0.0081 + 0.9919 / (1 + np.exp(-2 * x.clip(-2.5, 50)))) ** 0.25
    stretch = 1 + (-2.5 - x).clip(0) / 4
    phase = cumulative_trapezoid(2 * np.pi * frequency * share / stretch**0.375, TIMES, initial=0)
    return np.cos(phase) / (np.cosh(x.clip(-2.5, 50)) * share**2 * stretch**0.25)


def stretched(data: Path, frequency: float) -> np.ndarray:
    """Return the simulation of GW150914, for the mass whose remnant rings at that frequency.

    Its own rings at about 250 Hz, and decays by about 250/s.
    """
    times, strain = np.loadtxt(data / "ligo" / "GW150914_4_NR_waveform.txt").T
    return np.interp(TIMES * frequency / 250, times, strain * (10 * (times - times[0])).clip(0, 1))


def damped(frequency: float, damping: float) -> np.ndarray:
    return (TIMES >= 0) * np.exp(-damping * TIMES.clip(0)) * np.sin(2 * np.pi * frequency * TIMES)


def detected(rng: np.random.Generator, wave: np.ndarray, snr: float, count: int) -> np.ndarray:
    """Return the coincidences of a wave that comes every 2 s to two detectors, at a network SNR."""
    size = (2 * count + 4) * RATE
    frequency = np.fft.rfftfreq(size, 1 / RATE).clip(10)
    floor = np.sqrt(1 + (45 / frequency) ** 6 + (frequency / 300) ** 2)
    white = np.fft.rfft(wave * (4 * (TIMES + 1)).clip(0, 1), size) / floor
    white *= snr / np.sqrt(2) / np.linalg.norm(np.fft.irfft(white))
    delays = np.exp(-2j * np.pi * np.outer([0, 0.007], np.fft.rfftfreq(size, 1 / RATE)))
    once = np.fft.irfft(white * delays * [[1], [-1]])
    signals = sum(np.roll(once, (1 + 2 * k) * RATE + 7 * k, axis=1) for k in range(count))
    strain = np.fft.irfft(np.fft.rfft(signals + rng.standard_normal((2, size))) * floor)
    events = poletrack.track(strain.T, RATE, config=CONFIG).events
    return events[events["kind"] == "coincidence"]


def scores(events: np.ndarray, frequency: float, damping: float) -> np.ndarray:
    """Return the errors of the reported frequencies and dampings, in standard deviations."""
    events = events[np.isfinite(events["ringdown_damping"])]
    pairs = {"ringdown_frequency": frequency, "ringdown_damping": damping}.items()
    return np.array([(events[name] - true) / events[f"{name}_std"] for name, true in pairs])


def real_events(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    for name in REMNANTS:
        events = poletrack.track(np.load(data / "o3" / f"{name}.npy"), 1024, config=CONFIG).events
        yield name, events[events["kind"] == "coincidence"]


def run(report: Report) -> None:
    shapes: dict[str, tuple[Callable[[float, float], np.ndarray], list[tuple[int, int]]]] = {
        "one-body peak": (one_body, [(110, 120), (170, 165), (250, 240)]),
        "damped sinusoid": (damped, [(170, 165), (150, 40)]),
    }
    if data := report.data:
        shapes["numerical relativity"] = (
            lambda f, _: stretched(data, f),
            [(f, f) for f in (115, 170, 250)],
        )
    rows, biases, covered, count = [], [], [], max(report.trials(100), 20)
    for name, (shape, poles) in shapes.items():
        for pole, snr in ((pole, snr) for pole in poles for snr in (12, 25)):
            events = detected(report.generator(f"{name}{pole}{snr}"), shape(*pole), snr, count)
            within = abs(scores(events, *pole)) < 1.96
            share = np.nanmedian(events["ringdown_damping"]) / pole[1]
            shares = [within.shape[1] / count, share, *within.mean(axis=1)]
            rows.append([name, *pole, snr, *(f"{x:.0%}" for x in shares)])
            biases += [abs(share - 1)] * (snr == 25)
            covered.append(within[1].mean())
    columns = "reported", "median damping", "frequency covered", "damping covered"
    report.table(("waveform", "Hz", "1/s", "SNR", *columns), rows)
    report.at_most("worst bias of the damping at an SNR of 25", max(biases), 0.15)
    report.at_least("worst coverage of the damping", min(covered), 0.85)
    if data:
        _real(report, data)


def _real(report: Report, data: Path) -> None:
    rows, beyond = [], 0
    for name, (event,) in real_events(data):
        columns = (f"ringdown_{x}" for x in ("frequency", "damping"))
        measured = [f"{event[x]:.0f} ± {event[x + '_std']:.0f}" for x in columns]
        expected = ", ".join(map(str, REMNANTS[name]))
        rows.append([name, 10 ** (event["snr_db"] / 20), *measured, expected])
        beyond += (abs(scores(event[None], *REMNANTS[name])) > 2).any()
    print()
    report.table(("merger", "SNR", "Hz", "1/s", "expected"), rows)
    report.at_most("real mergers beyond two standard deviations", int(beyond), 1)
