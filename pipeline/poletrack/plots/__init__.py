"""Pictures of tracks and of one window. Importing this loads matplotlib."""

from poletrack.plots._check import draw_check
from poletrack.plots._modes import draw_modes
from poletrack.plots._shapes import draw_channels
from poletrack.plots._style import COLOURS, open_figure
from poletrack.plots._tracks import draw_tracks

__all__ = ["COLOURS", "draw_channels", "draw_check", "draw_modes", "draw_tracks", "open_figure"]
