"""The sources stage: it fetches the streams named in the config, and sends them to ingest."""

from poletrack_services.sources.stage import run

__all__ = ["run"]
