"""The service's Prometheus metrics, and the HTTP server for ``/metrics`` and ``/health``."""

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
"""The upper bounds of the latency histogram's buckets, in seconds: from 0.1 ms to 70 s."""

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
    """All Prometheus metrics of the service, or of one Kafka member.

    The publish stage holds the metrics of all stages: solvers send it their timings, and ingest
    sends it its counts. Counters therefore start from zero when the publish stage restarts.
    """

    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.latency = Histogram(
            "poletrack_latency_seconds",
            "Seconds from the arrival of a window's last sample at ingest to the publication of "
            "the window's rows. With `band` or `whiten`, it starts at the last sample that the "
            "filter needs. If ingest and publish run on different machines, it relies on their "
            "clocks agreeing. A Kafka member starts at the record's time stamp, and so relies on "
            "the sender's clock.",
            buckets=_LATENCY_BUCKETS,
            registry=self.registry,
        )
        counter, gauge = self._counter, self._gauge
        seconds = counter(
            "stage_seconds",
            "Seconds spent working, by stage: `ingest`, `solve` or `publish`. The rate of this "
            "counter is the number of busy cores. A Kafka member counts only `solve`.",
            stage=(),
        )
        self._ingest_seconds = seconds.labels("ingest")
        self.publish_seconds = seconds.labels("publish")
        self._samples = counter(
            "samples",
            "Samples accepted from senders and sources, including samples that were resent. "
            "A Kafka member does not count repeats.",
        )
        windows = counter("windows", "Windows that were solved and whose results were stored.")
        self._lost_windows = counter("lost_windows", "Windows that gave no result because of gaps.")
        rows = counter("rows", "Rows published. A row is one mode of one window.")
        poles = counter(
            "poles",
            "Poles classified as `signal` or `noise`. `signal` counts the poles of the reported "
            "modes, two for each mode of a real signal. `noise` counts the eigenvalues of the "
            "matrix J_n, for a sub-band or a whole window, that were rejected.",
            **{"class": ()},
        )
        fallbacks = counter(
            "fallbacks",
            "Windows that were searched more than once, because of an onset or a change in the "
            "noise.",
        )
        incomplete = counter(
            "incomplete_fits",
            "Windows whose fit is incomplete: the residual holds more than noise. Each stream's "
            "first, tenth, hundredth and so on are also logged. A Kafka member logs only "
            "the first.",
        )
        classes, solving = (poles.labels("signal"), poles.labels("noise")), seconds.labels("solve")
        self._of_windows = windows, rows, *classes, fallbacks, incomplete, solving
        self._entered: list[tuple[float, ...]] = []
        self._arrivals: list[float] = []
        self._new_samples = 0
        self._gaps = counter(
            "gaps",
            "Gap messages published, by reason: `missing` (samples were absent or invalid), "
            "`overload` (a sender that cannot wait dropped them), `restart` (the analysis had to "
            "warm up again), `unsearched` (too few samples to search for bursts) or `unsolvable` "
            "(the analysis failed).",
            reason=_GAP_REASONS,
        )
        self.events = counter("events", "Events published, by kind of event.", kind=KINDS)
        labels, meaning = (
            ["stream", "kind", "change"],
            (
                "1 for each active alarm, labelled with its event's stream, kind and change. An "
                "alarm is active for seven days, or until it is acknowledged. A `silent` alarm "
                "instead lasts until its stream resumes, and a located leak is cleared when it is "
                "no longer detected."
            ),
        )
        self.alarm = Gauge("poletrack_alarm", meaning, labels, registry=self.registry)
        meaning = (
            "1 if the MQTT or GNU Radio source of the stream is connected and its messages are "
            "readable, and 0 otherwise."
        )
        self.source_up = Gauge("poletrack_source_up", meaning, ["stream"], registry=self.registry)
        self.set_aside = gauge(
            "refused_alarms",
            "Notifications that a target has permanently refused. Each is counted for seven days, "
            "or until its stream is acknowledged. A Kafka member counts all since it started.",
        )
        self.unsent = gauge(
            "unsent_alarms",
            "Notifications waiting for delivery to a webhook, an MQTT broker or another target.",
        )
        self._refused = counter(
            "refused",
            "Messages or Kafka records that were refused, by the wire format's refusal code. The "
            "code `unreadable` counts payloads from a source or a device that were skipped.",
            code=_REFUSALS,
        )
        self._retries = counter(
            "retries", "Jobs that were taken back from a solver because it died, hung or failed."
        )
        self.links = counter(
            "ingest_links",
            "Times that the publish stage has connected to the ingest stage. More than one means "
            "that ingest restarted or the connection broke.",
        )
        self._queue_depth = gauge("queue_depth", "Windows waiting for a solver or being solved.")
        self._workers = gauge("workers", "Solvers that are connected to the ingest stage.")
        self._streams = gauge(
            "streams", "Streams that are open in the service or this Kafka member."
        )
        self.archive_bytes = gauge(
            "archive_bytes",
            "Bytes in use in the SQLite archive, without free pages or the write-ahead log.",
        )
        self._partitions = gauge("partitions", "Partitions that this Kafka member owns.")
        self._lag = gauge(
            "lag_records", "Unread records in the partitions that this Kafka member owns."
        )
        self._lag_seconds = gauge(
            "lag_seconds",
            "Seconds that the oldest unread record in this Kafka member's partitions has waited, "
            "to within a second. Add members if it keeps rising.",
        )
        self.healthy = gauge(
            "healthy",
            "1 if /health answers 200, and 0 otherwise. The service is healthy if publish hears "
            "from ingest, a solver is connected, and no source has a fault that needs an operator. "
            "A Kafka member is healthy if it reaches the brokers, is in its consumer group, and "
            "can read the notifications that it must deliver.",
        )

    def note_windows(
        self, solved: Solved, rows: int, seconds: float, arrivals: list[float]
    ) -> None:
        """Note solved windows, to be added to the metrics once their results are stored.

        `seconds` is the time spent solving, and `arrivals` holds the Unix times at which the
        windows' samples arrived.
        """
        poles = solved.signal_poles, solved.noise_poles
        self._entered.append(
            (solved.count, rows, *poles, solved.fallbacks, solved.incomplete, seconds)
        )
        self._arrivals += arrivals

    def note_rows(self, rows: int) -> None:
        """Note a number of published rows that were held back after their windows were solved."""
        self._entered.append((0, rows, 0, 0, 0, 0, 0.0))

    def note_samples(self, count: int) -> None:
        self._new_samples += count

    def note_gap(self, gap: Mapping[str, Any]) -> None:
        self._gaps.labels(gap["reason"]).inc()
        self._lost_windows.inc(gap["windows"])

    def count_entered(self) -> None:
        """Update the metrics, once the results of the latest windows have been stored.

        This adds what `note_windows`, `note_rows` and `note_samples` have recorded since the last
        call, and measures the latency of those windows.
        """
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
        """Update the metrics from the counts that the ingest stage reports, such as of samples."""
        self._samples.inc(figures["samples"])
        self._ingest_seconds.inc(figures["seconds"])
        self._retries.inc(figures["retries"])
        self._queue_depth.set(figures["queue"])
        self._workers.set(figures["workers"])
        self._streams.set(figures["streams"])
        self.count_refusals(figures["refused"])

    def count_member(self, lags: list[tuple[int, float]], streams: int) -> None:
        """Set a Kafka member's gauges from each partition's lag, given as (records, seconds)."""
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
    """An HTTP server for ``/metrics`` and ``/health``, which runs in a background thread.

    `diagnose` returns the reason why the service is unhealthy, or None if it is healthy.
    """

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
        """Ignore a failed request, so that a client that disconnects causes no traceback."""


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
