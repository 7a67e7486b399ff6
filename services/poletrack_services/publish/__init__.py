"""The publish stage: it links tracks, raises events, archives them and serves subscribers."""

from poletrack_services.publish.stage import run

__all__ = ["run"]
