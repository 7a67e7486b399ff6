"""The sources stage's reports on its connections, kept for the metrics and the health check."""

import time

import msgpack

from poletrack.client.protocol import wire
from poletrack.core.settings import Config
from poletrack_services.runtime.metrics import Metrics

_SILENCE = 10.0
"""The seconds without a report from the sources stage after which all sources count as down."""


class SourceStates:
    def __init__(self, config: Config, metrics: Metrics) -> None:
        self.fault: str | None = None
        """A source's permanent error that needs an operator, such as a wrong password, or None."""
        self.paces: dict[str, str] = {}
        """A warning for each stream whose samples arrive at a rate other than the stated rate."""
        self._metrics, self._heard = metrics, 0.0
        self._gauges = {x.stream: metrics.source_up.labels(x.stream) for x in config.sources}

    def take(self, report: wire.Message) -> None:
        self._metrics.count_refusals({"unreadable": report.integer("unreadable")})
        self._heard, faults = time.monotonic(), []
        states, self.paces = msgpack.unpackb(report.frames[0])
        for name, (is_up, fault) in states.items():
            if name in self._gauges:
                self._gauges[name].set(is_up and not fault)
                faults += [f"the source of {name!r} fails: {fault}"] * bool(fault)
        self.fault = next(iter(faults), None)

    def check(self, now: float) -> None:
        if now > self._heard + _SILENCE:
            for gauge in self._gauges.values():
                gauge.set(0)
