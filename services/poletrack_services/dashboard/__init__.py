"""The web page of ``poletrack watch``, on which a bokeh server plots a service's latest results."""

from poletrack_services.dashboard.feeding import feed
from poletrack_services.dashboard.history import RecentMessages
from poletrack_services.dashboard.server import serving

__all__ = ["RecentMessages", "feed", "serving"]
