"""The live page: the latest messages of a service, drawn by a bokeh server."""

from poletrack_services.dashboard.feeding import feed
from poletrack_services.dashboard.history import RecentMessages
from poletrack_services.dashboard.server import serving

__all__ = ["RecentMessages", "feed", "serving"]
