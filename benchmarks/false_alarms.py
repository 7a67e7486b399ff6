"""How often pure noise yields a mode: white noise in one window, and coloured noise in a stream."""

from collections.abc import Callable

import numpy as np
import scipy.signal

import poletrack
from benchmarks._report import Report
from benchmarks._signals import noise

_COUNTS = (32, 64, 128, 256, 512, 1024)
_WINDOWS = {1e-2: 5_000, 1e-3: 20_000}
_WINDOW, _STREAM_WINDOWS = 128, 200


def _pink(white: np.ndarray) -> np.ndarray:
    spectrum = np.fft.rfft(white)
    return np.fft.irfft(spectrum / np.sqrt(np.arange(len(spectrum)).clip(1)))


def _low_passed(white: np.ndarray) -> np.ndarray:
    return scipy.signal.sosfilt(scipy.signal.butter(4, 0.3, output="sos"), white)


_COLOURS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "white": np.asarray,
    "pink": _pink,
    "AR(1), pole at 0.9": lambda white: scipy.signal.lfilter([1], [1, -0.9], white),
    "low-passed, 4th order at 0.15 of the rate": _low_passed,
    "integers, standard deviation 1": np.rint,
}


def _level(rng: np.random.Generator, count: int) -> np.ndarray:
    """Its logarithm is an AR(1) process with the pole 0.995 and a standard deviation of 1."""
    return np.exp(scipy.signal.lfilter([np.sqrt(1 - 0.995**2)], [1, -0.995], noise(rng, count)))


def _flipping(rng: np.random.Generator, count: int) -> np.ndarray:
    white, flips = noise(rng, count), np.cumsum(rng.integers(50, 100, 99) * _CHANGING_WINDOW)
    red, blue = (scipy.signal.lfilter([1], [1, -pole], white) for pole in (0.9, -0.9))
    return np.where(flips.searchsorted(np.arange(count)) % 2, red, blue)


def _jolts(rng: np.random.Generator, count: int) -> np.ndarray:
    starts, jolts = np.arange(0, count, 3 * _CHANGING_WINDOW), np.zeros(count)
    jolts[starts + rng.integers(_CHANGING_WINDOW, size=len(starts))] = 20
    return jolts * rng.choice([-1, 1], count)


_CHANGING_WINDOW = 256
CHANGING: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "the level wanders": lambda rng, n: _level(rng, n) * noise(rng, n),
    "the same, through AR(1) with a pole at 0.9": lambda rng, n: scipy.signal.lfilter(
        [1], [1, -0.9], _level(rng, n) * noise(rng, n)
    ),
    "that pole changes sign every 50 to 100 windows": _flipping,
    "a step of 20 standard deviations in every third window": lambda rng, n: (
        noise(rng, n) + np.cumsum(_jolts(rng, n))
    ),
    "a spike of that size": lambda rng, n: noise(rng, n) + _jolts(rng, n),
    "a complex random walk": lambda rng, n: np.cumsum(noise(rng, n, True)),
    "white, with 5% of the samples missing": lambda rng, n: np.where(
        rng.random(n) < 0.05, np.nan, noise(rng, n)
    ),
}


def run(report: Report) -> None:
    white, coloured = _white(report), _coloured(report)
    changing = _changing(report)
    if report.full:
        report.at_most("white noise, worst share over the stated one", white, 1.5)
        report.at_most("streams, worst share over the stated one", coloured, 3)
        report.at_most("changing noise, worst share", changing, 0.05)


def _white(report: Report) -> float:
    rows, worst = [], 0.0
    for stated, most in _WINDOWS.items():
        windows = report.trials(most)
        for kind in ("real", "complex"):
            rng = report.generator(f"{kind} noise at {stated}")
            shares = [
                _share([noise(rng, count, kind == "complex") for _ in range(windows)], stated)
                for count in _COUNTS
            ]
            worst = max(worst, max(shares) / stated)
            rows.append([f"{stated:.1%}", kind, f"{windows:,}", *(f"{s:.2%}" for s in shares)])
    report.table(("`false_alarm`", "samples", "windows", *(f"N = {n}" for n in _COUNTS)), rows)
    return worst


def _coloured(report: Report) -> float:
    """Streams are short and every window counts, so learning the background is included."""
    rows, worst = [], 0.0
    for name, colour in _COLOURS.items():
        rng = report.generator(name)
        length = _WINDOW * _STREAM_WINDOWS
        streams = [colour(noise(rng, 2 * length))[length:] for _ in range(report.trials(40))]
        shares = {stated: _stream_share(streams, stated) for stated in _WINDOWS}
        worst = max(worst, *(share / stated for stated, share in shares.items()))
        alone = _share([*streams[0].reshape(-1, _WINDOW)], 0.01)
        rows.append([name, *(f"{share:.2%}" for share in shares.values()), f"{alone:.0%}"])
    stated_shares = (f"`analyze` at {stated:.1%}" for stated in _WINDOWS)
    report.table(("noise", *stated_shares, "`find_modes` at 1.0%"), rows)
    return worst


def _changing(report: Report) -> float:
    windows, shares = report.trials(2000) * 3, {}
    for name, make in CHANGING.items():
        samples = make(report.generator(name), windows * _CHANGING_WINDOW)
        rows = poletrack.analyze(samples, 1.0, window=_CHANGING_WINDOW)
        shares[name] = len(np.unique(rows["time"])) / (2 * windows - 1)
    report.table(("noise", "`analyze` at 1.0%"), ([n, f"{s:.1%}"] for n, s in shares.items()))
    return max(shares.values())


def _share(windows: list[np.ndarray], stated: float) -> float:
    return sum(len(poletrack.find_modes(w, false_alarm=stated)) > 0 for w in windows) / len(windows)


def _stream_share(streams: list[np.ndarray], stated: float) -> float:
    tables = (
        poletrack.analyze(stream, 1.0, window=_WINDOW, hop=_WINDOW, false_alarm=stated)
        for stream in streams
    )
    return sum(len(np.unique(rows["time"])) for rows in tables) / len(streams) / _STREAM_WINDOWS
