"""The ingest stage.

It receives samples from senders, cuts them into windows, hands the windows to solvers, and passes
the results to the publish stage in stream order.
"""

from poletrack_services.ingest.stage import run

__all__ = ["run"]
