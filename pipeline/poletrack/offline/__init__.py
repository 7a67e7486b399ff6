"""The analysis of recordings with the live pipeline's stages, on local cores or a Dask cluster."""

from poletrack.offline._driver import Sink, run
from poletrack.offline._labels import SELECTION, Selections
from poletrack.offline._planning import plain_plans, plan_recordings
from poletrack.offline._pools import Pool, open_pool
from poletrack.offline._shares import suits_shares
from poletrack.offline._sinks import MOST_SKETCHES, Sketches, Summaries, Tables
from poletrack.offline._steps import Detected, PlannedStep, Plans
from poletrack.offline._windows import excerpts, fit_whole
