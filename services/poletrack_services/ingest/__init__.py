"""The ingest stage: it takes samples, cuts windows, has them solved and passes them on in order."""

from poletrack_services.ingest.stage import run

__all__ = ["run"]
