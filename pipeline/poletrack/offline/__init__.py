"""Recordings through the stages of the live pipeline, on one core, on several, or on a cluster."""

from poletrack.offline._driver import Progress, Sink, run
from poletrack.offline._listing import Listing, list_tracks
from poletrack.offline._planning import plain_plans, plan_recordings
from poletrack.offline._pools import Pool, open_pool
from poletrack.offline._sinks import MOST_SKETCHES, Sketches, Summaries, Tables
from poletrack.offline._steps import Events, Found, Plans, Step
from poletrack.offline._synthesis import refuse_ambient, syntheses
from poletrack.offline._windows import excerpts, fit_whole

__all__ = [
    "MOST_SKETCHES",
    "Events",
    "Found",
    "Listing",
    "Plans",
    "Pool",
    "Progress",
    "Sink",
    "Sketches",
    "Step",
    "Summaries",
    "Tables",
    "excerpts",
    "fit_whole",
    "list_tracks",
    "open_pool",
    "plain_plans",
    "plan_recordings",
    "refuse_ambient",
    "run",
    "syntheses",
]
