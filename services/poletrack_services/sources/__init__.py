"""The sources stage, which reads the config's MQTT and GNU Radio sources and feeds ingest."""

from poletrack_services.sources.stage import run

__all__ = ["run"]
