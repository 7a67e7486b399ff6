"""Plots of tracks and of single windows. Importing this package loads matplotlib."""

from poletrack.report.plots._check import draw_check
from poletrack.report.plots._modes import draw_modes
from poletrack.report.plots._shapes import draw_channels
from poletrack.report.plots._style import COLOURS, open_figure
from poletrack.report.plots._tracks import draw_tracks
