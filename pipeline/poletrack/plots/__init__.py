"""Pictures of tracks and of one window's modes. Importing this loads matplotlib."""

from poletrack.plots._modes import draw_modes
from poletrack.plots._sketch import Sketch
from poletrack.plots._style import COLOURS, open_figure
from poletrack.plots._tracks import draw_tracks

__all__ = ["COLOURS", "Sketch", "draw_modes", "draw_tracks", "open_figure"]
