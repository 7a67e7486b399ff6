"""Recordings through the stages of the live pipeline, on one core, on several, or on a cluster."""

from poletrack_services.offline.pools import Pool, open_pool
from poletrack_services.offline.tracking import Found, track, with_events

__all__ = ["Found", "Pool", "open_pool", "track", "with_events"]
