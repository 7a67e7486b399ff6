"""Healthy and damaged structures through weather, traffic and a rotor, as samples or as rows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, signal

from poletrack.core.settings import Plan, Stream, load_config
from poletrack.core.tables import TRACK_ROW
from poletrack.events import EventDetector

CONFIGS = Path(__file__).parents[1] / "configs"
STEP = 600
"""The seconds for which a mode's frequency and damping hold."""
STEPS_A_DAY = 86_400 // STEP

FREQUENCIES, RATIOS = np.array([1.0, 1.9, 3.1]), np.array([0.012, 0.015, 0.02])
SHAPES = np.array([[1.0, 0.6], [0.7, -1.0], [1.0, -0.3]])
_SENSITIVITIES = np.array([1.0, 0.8, 1.2])


def meander(rng: np.random.Generator, count: int, memory: float) -> np.ndarray:
    """Return an autoregressive course of unit variance, which forgets over `memory` steps."""
    kept = np.exp(-1 / memory)
    kicks = rng.standard_normal(count) * np.sqrt(1 - kept**2)
    kicks[0] = rng.standard_normal()
    return signal.lfilter([1], [1, -kept], kicks)


def bridge_frequencies(rng: np.random.Generator, days: float, swing: float) -> np.ndarray:
    """Return each step's frequencies. They swing daily by `swing`, and the weather adds half."""
    count = round(days * STEPS_A_DAY)
    warmth = np.sin(2 * np.pi * np.arange(count) / STEPS_A_DAY)
    warmth += meander(rng, count, 2 * STEPS_A_DAY) / 2
    return FREQUENCIES * (1 - np.outer(swing / 2 * warmth, _SENSITIVITIES))


def resonate(force: np.ndarray, rate: float, frequencies: Any, ratio: float) -> np.ndarray:
    """Return the response of a mode that has each of the `frequencies` for an equal time."""
    parts, state = [], np.zeros(1, complex)
    each = np.atleast_1d(frequencies)
    for frequency, part in zip(each, np.array_split(force, len(each)), strict=True):
        pole = np.exp(2 * np.pi * frequency * (1j - ratio) / rate)
        response, state = signal.lfilter(
            [np.sqrt(2 - 2 * abs(pole) ** 2)], [1, -pole], part, zi=state
        )
        parts.append(response.imag)
    return np.concatenate(parts)


def bridge_samples(rng: np.random.Generator, frequencies: np.ndarray) -> np.ndarray:
    """Return two sensors at 10 Hz. The wind varies over hours, and a lorry passes each minute."""
    size = len(frequencies) * STEP * 10
    wind = np.exp(meander(rng, len(frequencies), 24) / 2).repeat(STEP * 10)
    lorries = np.bincount(rng.integers(size, size=size // 600), minlength=size).astype(float)
    level = wind + 15 * np.minimum(lorries, 1) * rng.lognormal(0, 0.7, size)
    samples = 0.1 * rng.standard_normal((size, 2))
    for course, ratio, shape in zip(frequencies.T, RATIOS, SHAPES, strict=True):
        samples += np.outer(resonate(level * rng.standard_normal(size), 10, course, ratio), shape)
    return samples


def knocked(rng: np.random.Generator, energy: float, length: int = 1) -> np.ndarray:
    """Return ten minutes at 20 Hz of a mode at 4 Hz and 2%, in wind.

    A force of `length` samples adds `energy` times the wind's.
    """
    force, knock = rng.standard_normal(12_000), rng.standard_normal(length)
    start = rng.integers(len(force) - length)
    force[start : start + length] += knock * np.sqrt(energy * len(force) / (knock @ knock))
    return resonate(force, 20, 4.0, 0.02) + 0.1 * rng.standard_normal(len(force))


def turbine_samples(rng: np.random.Generator, hours: int) -> np.ndarray:
    """Return a tower at 5 Hz. The third harmonic of its rotor sometimes rests on its first mode."""
    minutes, size = 60 * hours, 5 * 3600 * hours
    speeds = np.clip(9.5 + 2.5 * meander(rng, minutes, 180) + 0.6 * meander(rng, minutes, 3), 6, 12)
    turns = np.cumsum(np.interp(np.linspace(0, minutes, size), range(minutes), speeds)) / (5 * 60)
    sizes = {1: 0.4, 3: 0.8, 6: 0.3}
    rotor = sum(size * np.cos(2 * np.pi * order * turns) for order, size in sizes.items())
    samples = rotor * (1 + 0.2 * meander(rng, size, 300)) + 0.2 * rng.standard_normal(size)
    for frequency, ratio in (0.3, 0.03), (1.3, 0.015):
        samples += resonate(rng.standard_normal(size), 5, frequency, ratio)
    return samples


def grid_samples(rng: np.random.Generator, hours: float, forced: float = 0.0) -> np.ndarray:
    """Return two inter-area modes of unit RMS at 30 Hz.

    In the five minutes round the middle, a line at 0.63 Hz swells to `forced` and fades.
    """
    time = np.arange(round(hours * 3600 * 30)) / 30
    samples = 0.1 * rng.standard_normal(len(time))
    for frequency, ratio in (0.3, 0.1), (0.7, 0.08):
        samples += resonate(rng.standard_normal(len(time)), 30, frequency, ratio)
    swell = np.interp(time - hours * 1800, (-150, 0, 150), (0, forced, 0))
    return samples + swell * np.cos(2 * np.pi * 0.63 * time)


def as_rows(
    rng: np.random.Generator, frequencies: np.ndarray, ratios: Any = RATIOS, step: float = STEP
) -> np.ndarray:
    """Return the rows of windows that do not overlap, with the errors that theory gives them."""
    widths = frequencies * ratios
    stds = 1.15 * np.sqrt(widths / (2 * np.pi * step))
    rows = np.zeros(frequencies.shape, TRACK_ROW)
    rows["track"], rows["time"] = range(rows.shape[1]), step * (np.arange(len(rows))[:, None] + 0.5)
    rows["frequency"], rows["frequency_std"] = rng.normal(frequencies, stds), stds
    rows["damping"] = 2 * np.pi * abs(rng.normal(widths, stds))
    rows["damping_std"], rows["amplitude"], rows["snr_db"] = 2 * np.pi * stds, 1, 35
    return rows.ravel()


def yonghe_rows(path: Path) -> np.ndarray:
    """Return the Yonghe bridge's hourly frequencies as rows, each with an error of 0.3%."""
    frequencies = io.loadmat(path)["freq_fdd"].T
    rows = as_rows(np.random.default_rng(0), frequencies, 0.015, 3600)
    rows["frequency"], rows["frequency_std"] = frequencies.ravel(), 0.003 * frequencies.ravel()
    return rows


def replay(rows: np.ndarray, shapes: Sequence[Any] | None = None, **settings: Any) -> np.ndarray:
    """Return the events that configs/structure.toml makes of such rows."""
    settings = {"hop": "10min", "band": (0.2, 4.5), "baseline": "3d"} | settings
    analysis = load_config(CONFIGS / "structure.toml", **settings).for_stream("bridge")
    detector = EventDetector(analysis)
    detector.open(Plan(Stream("bridge", 10.0, channels=("a", "b")), analysis))
    return detector.push(
        "bridge", rows, rows["time"][-1], None if shapes is None else np.array(shapes)
    )
