"""Export of tracks and bursts as a selection table for Raven, a program for bioacoustics."""

import math
from typing import Any

import numpy as np

from poletrack.core.settings import Plan
from poletrack.offline._steps import Detected, PlannedStep, Plans
from poletrack.stream import Found

SELECTION = np.dtype(
    [
        ("Selection", int),
        ("View", object),
        ("Channel", int),
        ("Begin Time (s)", float),
        ("End Time (s)", float),
        ("Low Freq (Hz)", float),
        ("High Freq (Hz)", float),
        ("Begin File", object),
        ("Begin Path", object),
        ("File Offset (s)", float),
        ("Annotation", object),
        ("Stream", object),
        ("SNR (dB)", float),
    ]
)

_VIEW = "Spectrogram 1"

_Box = list[float]
"""A box in time and frequency: [first time, last time, low frequency, high frequency, peak SNR]."""


class Selections:
    """A sink that collects a bounding box in time and frequency for each track and each burst.

    Raven counts time from the start of the first file, and assumes that the files are consecutive.
    """

    def __init__(self, plans: Plans) -> None:
        self._plans = plans
        self._tracks: dict[Plan, dict[int, _Box]] = {x: {} for own in plans.values() for x in own}
        self._bursts: dict[Plan, list[_Box]] = {plan: [] for plan in self._tracks}

    def add(self, step: PlannedStep) -> None:
        plan, item = step
        if isinstance(item, Found):
            self._add_rows(plan, item.rows)
        elif isinstance(item, Detected):
            for burst in item.table[item.table["kind"] == "burst"]:
                half, band = burst["duration"] / 2, burst[["frequency_low", "frequency_high"]]
                times = [burst["time"] - half, burst["time"] + half]
                self._bursts[plan].append([*times, *_widened(plan, *band.item()), burst["snr_db"]])

    def table(self) -> np.ndarray:
        """Return Raven's selection table, with one line per track or burst, in order of time."""
        lines: list[tuple[Any, ...]] = []
        elapsed = 0.0
        for recording, plans in self._plans.items():
            file = recording.path.name, str(recording.path.absolute())
            for plan, number in zip(plans, recording.numbers, strict=False):
                for label, (*times, low, high, snr_db) in self._boxes(plan):
                    begin, end = (max(time - recording.origin, 0.0) for time in times)
                    box = number + 1, elapsed + begin, elapsed + end, low, high
                    lines.append((0, _VIEW, *box, *file, begin, label, plan.stream.name, snr_db))
            elapsed += recording.duration
        table = np.array(lines, SELECTION)
        table = table[np.argsort(table["Begin Time (s)"], kind="stable")]
        table["Selection"] = np.arange(len(table)) + 1
        return table

    def _boxes(self, plan: Plan) -> list[tuple[str, _Box]]:
        tracks = [(f"track {track}", box) for track, box in self._tracks[plan].items()]
        return tracks + [("burst", box) for box in self._bursts[plan]]

    def _add_rows(self, plan: Plan, rows: np.ndarray) -> None:
        """Extend each track's time-frequency box to cover the windows and sweeps of the `rows`."""
        boxes, half = self._tracks[plan], plan.window / plan.stream.rate / 2
        columns = rows[["track", "time", "frequency", "chirp_rate", "snr_db"]].tolist()
        for track, time, frequency, chirp_rate, snr_db in columns:
            sweep = abs(chirp_rate) * half if math.isfinite(chirp_rate) else 0.0
            low, high = _widened(plan, frequency - sweep, frequency + sweep)
            box = boxes.setdefault(track, [time - half, time, low, high, snr_db])
            box[1:] = time + half, min(box[2], low), max(box[3], high), max(box[4], snr_db)


def _widened(plan: Plan, low: float, high: float) -> tuple[float, float]:
    """Widen a frequency range by half an FFT bin on each side, so that no box has zero height."""
    rate, margin = plan.stream.rate, plan.stream.rate / plan.window / 2
    return max(low - margin, -rate / 2 * plan.stream.is_complex), min(high + margin, rate / 2)
