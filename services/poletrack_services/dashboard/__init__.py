"""The live page: a `History` of what the service published, drawn by a bokeh server."""

from poletrack_services.dashboard.feeding import feed
from poletrack_services.dashboard.history import History
from poletrack_services.dashboard.server import serving

__all__ = ["History", "feed", "serving"]
