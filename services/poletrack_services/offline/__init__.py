"""Recordings through the stages of the live pipeline, on one core, on several, or on a cluster."""

from poletrack_services.offline.pools import Pool, open_pool
from poletrack_services.offline.tracking import End, Found, Step, track

__all__ = ["End", "Found", "Pool", "Step", "open_pool", "track"]
