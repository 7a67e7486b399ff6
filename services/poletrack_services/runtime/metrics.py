"""The Prometheus metrics of the whole service, and the HTTP server for them and for its health."""

import socket
import threading
from collections.abc import Callable, Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.exposition import choose_encoder

from poletrack.core import split_host_port
from poletrack.core.settings import Config
from poletrack.core.tables import KINDS
from poletrack.estimate import Solved
from poletrack_services.runtime.clock import wall_time
from poletrack_services.runtime.listener import bind_error, may_move

_LATENCY_BUCKETS = [float(f"{step}e{power}") for power in range(-4, 2) for step in (1, 2, 3, 5, 7)]

# Every label value exists from the start, so that alerts see the first increase.
_GAP_REASONS = ("missing", "overload", "restart", "unsearched", "unsolvable")
_REFUSALS = (
    "malformed",
    "too_large",
    "version",
    "unknown_type",
    "order",
    "settings",
    "in_use",
    "full",
    "forbidden",
    "unreadable",
)


class Metrics:
    """Publish holds them all: solvers send their timings, and ingest sends its figures."""

    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.latency = Histogram(
            "poletrack_latency_seconds",
            "From the arrival of a window's last sample to the publication of its rows.",
            buckets=_LATENCY_BUCKETS,
            registry=self.registry,
        )
        counter, gauge = self._counter, self._gauge
        seconds = counter("stage_seconds", "Time spent at work.", stage=())
        self._ingest_seconds = seconds.labels("ingest")
        self.publish_seconds = seconds.labels("publish")
        self._samples = counter("samples", "Samples accepted.")
        windows = counter("windows", "Windows solved and archived.")
        self._lost_windows = counter("lost_windows", "Windows that gaps have cost.")
        rows = counter("rows", "Rows published.")
        poles = counter("poles", "Poles that were classified.", **{"class": ()})
        fallbacks = counter("fallbacks", "Windows that were searched more than once.")
        incomplete = counter("incomplete_fits", "Windows whose fit left more than noise.")
        classes, solving = (poles.labels("signal"), poles.labels("noise")), seconds.labels("solve")
        self._of_windows = windows, rows, *classes, fallbacks, incomplete, solving
        self._entered: list[tuple[float, ...]] = []
        self._arrivals: list[float] = []
        self._new_samples = 0
        self._gaps = counter("gaps", "Gap messages published.", reason=_GAP_REASONS)
        self.events = counter("events", "Events published.", kind=KINDS)
        labels, meaning = ["stream", "kind", "change"], "1 for each alarm that stands."
        self.alarm = Gauge("poletrack_alarm", meaning, labels, registry=self.registry)
        meaning = "1 for each source that is connected and readable, and 0 for the others."
        self.source_up = Gauge("poletrack_source_up", meaning, ["stream"], registry=self.registry)
        self.set_aside = gauge("refused_alarms", "Events that a target has refused for good.")
        self.unsent = gauge("unsent_alarms", "Events that wait for a webhook or a broker.")
        self._refused = counter("refused", "Messages refused.", code=_REFUSALS)
        self._retries = counter("retries", "Jobs taken from a solver that died, hung or failed.")
        self.links = counter("ingest_links", "Times that publish has connected to ingest.")
        self._queue_depth = gauge("queue_depth", "Windows that wait for a solver or are in one.")
        self._workers = gauge("workers", "Solvers connected.")
        self._streams = gauge("streams", "Streams open.")
        self.archive_bytes = gauge("archive_bytes", "Bytes in use in the archive.")
        self._partitions = gauge("partitions", "Partitions that this Kafka member owns.")
        self._lag = gauge("lag_records", "Records that wait in those partitions.")
        self._lag_seconds = gauge("lag_seconds", "How long the oldest of those records has waited.")
        self.healthy = gauge("healthy", "1 if /health answers 200, and 0 otherwise.")

    def note_windows(
        self, solved: Solved, rows: int, seconds: float, arrivals: list[float]
    ) -> None:
        """Note windows that have been entered in the archive, to be counted after the commit."""
        poles = solved.signal_poles, solved.noise_poles
        self._entered.append(
            (solved.count, rows, *poles, solved.fallbacks, solved.incomplete, seconds)
        )
        self._arrivals += arrivals

    def note_rows(self, rows: int) -> None:
        """Note rows apart from their windows, such as those that waited under `lookahead`."""
        self._entered.append((0, rows, 0, 0, 0, 0, 0.0))

    def note_samples(self, count: int) -> None:
        self._new_samples += count

    def note_gap(self, gap: Mapping[str, Any]) -> None:
        self._gaps.labels(gap["reason"]).inc()
        self._lost_windows.inc(gap["windows"])

    def count_entered(self) -> None:
        now = wall_time()
        for arrival in self._arrivals:
            self.latency.observe(max(now - arrival, 0.0))
        self._samples.inc(self._new_samples)
        self._new_samples = 0
        for counter, values in zip(
            self._of_windows, zip(*self._entered, strict=True), strict=False
        ):
            counter.inc(sum(values))
        self._entered.clear()
        self._arrivals.clear()

    def count_ingest(self, figures: Mapping[str, Any]) -> None:
        self._samples.inc(figures["samples"])
        self._ingest_seconds.inc(figures["seconds"])
        self._retries.inc(figures["retries"])
        self._queue_depth.set(figures["queue"])
        self._workers.set(figures["workers"])
        self._streams.set(figures["streams"])
        self.count_refusals(figures["refused"])

    def count_member(self, lags: list[tuple[int, float]], streams: int) -> None:
        """Take the lag of each of a Kafka member's partitions, in records and in seconds."""
        self._partitions.set(len(lags))
        self._lag.set(sum(records for records, _ in lags))
        self._lag_seconds.set(max((seconds for _, seconds in lags), default=0))
        self._streams.set(streams)

    def count_refusals(self, counts: Mapping[str, int]) -> None:
        for code, count in counts.items():
            self._refused.labels(code).inc(count)

    def _counter(self, name: str, meaning: str, **label: tuple[str, ...]) -> Counter:
        counter = Counter(f"poletrack_{name}", meaning, list(label), registry=self.registry)
        for value in next(iter(label.values()), ()):
            counter.labels(value)
        return counter

    def _gauge(self, name: str, meaning: str) -> Gauge:
        return Gauge(f"poletrack_{name}", meaning, registry=self.registry)


class MetricsServer(ThreadingTCPServer):
    """Serves ``/metrics`` and ``/health`` from a thread. `diagnose` names a fault, if any."""

    allow_reuse_address = daemon_threads = True

    def __init__(
        self, config: Config, metrics: Metrics, diagnose: Callable[[], str | None], *, movable: bool
    ) -> None:
        config.check_exposure("metrics")
        self.metrics, self.diagnose = metrics, diagnose
        metrics.healthy.set_function(lambda: diagnose() is None)
        host, port = split_host_port(config.metrics)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__(("" if host == "*" else host, port), _Handler)
        except OSError as error:
            if not (movable and may_move("metrics", error, config)):
                raise bind_error("metrics", config.metrics, error) from None
            super().__init__((host, 0), _Handler)
        host, port = self.socket.getsockname()[:2]
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        threading.Thread(target=self.serve_forever, args=[3600], daemon=True).start()

    def handle_error(self, request: object, client_address: object) -> None:
        """A client that hangs up is not worth a traceback."""


class _Handler(BaseHTTPRequestHandler):
    server: MetricsServer
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path in ("/", "/metrics"):
            encode, content_type = choose_encoder(self.headers.get("Accept", ""))
            self._answer(HTTPStatus.OK, encode(self.server.metrics.registry), content_type)
        elif path in ("/health", "/healthz"):
            fault = self.server.diagnose()
            status = HTTPStatus.OK if fault is None else HTTPStatus.SERVICE_UNAVAILABLE
            self._answer(status, f"{fault or 'ok'}\n".encode())
        else:
            self._answer(HTTPStatus.NOT_FOUND, b"ask for /metrics or /health\n")

    def _answer(self, status: HTTPStatus, body: bytes, content_type: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass
