"""Signals for the tests of events, and ways to drive a detector with them."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import poletrack
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.core.tables import TRACK_ROW
from poletrack.events import EventDetector

ROOT = Path(__file__).parents[1]
RATE = 1000.0
WINDOW, HOP = 0.256, 0.128
"""The default geometry at that rate, in seconds."""


def example(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def noise(seconds, seed=0, level=0.02):
    return level * np.random.default_rng(seed).standard_normal(round(seconds * RATE))


def strike(samples, at, frequency, damping, amplitude=1.0):
    """Add a damped sine that begins at the time `at`."""
    part = samples[round(at * RATE) :][: round(20 / damping * RATE) if damping > 0 else None]
    t = np.arange(len(part)) / RATE
    part += amplitude * np.exp(-damping * t) * np.sin(2 * np.pi * frequency * t)
    return samples


def rows_of(samples, **options):
    return poletrack.analyze(samples, RATE, **options)[list(TRACK_ROW.names)].astype(TRACK_ROW)


def blips(*entries):
    """A steady row for each (time, frequency, snr_db), in a track of its own."""
    rows = np.zeros(len(entries), TRACK_ROW)
    rows[["time", "frequency", "snr_db"]] = sorted(entries)
    rows["track"], rows["amplitude"] = range(len(rows)), 1
    return rows


def detector_for(*names, state=None, start=0.0, **settings):
    analysis = Analysis.checked(settings)
    detector = EventDetector(analysis)
    for name in names:
        detector.open(Plan(Stream(name, RATE, start), analysis), state)
    return detector


def detect(rows, until, kind, **settings):
    """The events of one kind in one stream, pushed whole."""
    detector = detector_for("a", **settings)
    return of_kind(kind, detector.push("a", rows, until), detector.close("a"))


def of_kind(kind, *tables):
    events = np.concatenate(tables)
    return events[events["kind"] == kind]


def pieces(rows, cuts):
    """The rows up to each of the rising times `cuts`, each with that time."""
    return zip(np.split(rows, rows["time"].searchsorted(cuts, "right")), cuts, strict=False)


def as_set(*tables):
    """For comparing events whatever their order, with NaN equal to itself."""
    return sorted(map(repr, np.concatenate(tables).tolist()))
