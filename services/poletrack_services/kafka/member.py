"""The main loop of a Kafka member, and its health check."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from poletrack.client.kafka import AwayError, Cluster, is_end
from poletrack.core.settings import Config
from poletrack_services.kafka.courier import KafkaCourier
from poletrack_services.kafka.holdings import Holdings
from poletrack_services.kafka.pulse import Pulse
from poletrack_services.kafka.writer import Writer
from poletrack_services.runtime.checks import check_plans
from poletrack_services.runtime.clock import wall_time
from poletrack_services.runtime.metrics import Metrics, MetricsServer
from poletrack_services.runtime.targets import distinct_targets
from poletrack_services.runtime.watchdog import TICK, Watchdog

log = logging.getLogger(__name__)

_LONGEST_HOLD = 0.05
"""The seconds for which results are batched while records keep coming.

An idle member sends at once.
"""

_CHECKPOINT_EVERY = 0.25
"""The seconds between checkpoints."""
_EXPIRE_EVERY = 60.0
"""The seconds between checks for expired alarms."""
_RETRY_SECONDS = 1.0
"""The pause, in seconds, before a request is repeated when the brokers do not answer."""

_JOINING_SECONDS = 30.0
"""The seconds that a member may be outside its consumer group before it is reported unhealthy."""


def run(config: Config, watchdog: Watchdog, compile_kernels: Callable[[set[str]], None]) -> None:
    """Run a Kafka member until `watchdog` asks it to stop.

    The member reports that it is ready once the consumer group has assigned its partitions.
    """
    assert config.kafka
    check_plans(config)
    cluster, metrics = Cluster(config.kafka.address, config.kafka.options), Metrics()
    with ExitStack() as resources:
        member = _GroupMember(config, cluster, metrics, watchdog, resources)
        server = MetricsServer(config, metrics, member.diagnose, movable=True)
        watchdog.bound(kafka=cluster.address, metrics=server.address)
        compile_kernels(config.in_use)
        member.join()
        while not watchdog.stopping:
            member.step()


class _GroupMember:
    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        metrics: Metrics,
        watchdog: Watchdog,
        resources: ExitStack,
    ) -> None:
        self._config, self._cluster, self._metrics = config, cluster, metrics
        self._watchdog, self._resources = watchdog, resources
        self._targets = distinct_targets(config.notify)
        self._couriers = [
            resources.enter_context(closing(KafkaCourier(cluster, key[:16], target, metrics)))
            for key, target in self._targets.items()
        ]
        self._pulse: Pulse | None = None
        self._fault = "this member is starting"
        self._is_ready = False
        self._next_release = self._next_checkpoint = self._next_expiry = self._in_group_at = 0.0

    def join(self) -> None:
        """Wait for the brokers, make the topics that are missing, and ask to join the group."""
        if not (count := self._make_topics()):
            return
        cluster, enter = self._cluster, self._resources.enter_context
        kinds = {key[:16]: set(target.kinds) for key, target in self._targets.items()}
        self._writer = writer = enter(closing(Writer(cluster, lambda: self._watchdog.stopping)))
        self._holdings = held = Holdings(self._config, cluster, writer, count, kinds, self._metrics)
        self._in_group_at = time.monotonic()
        self._pulse = enter(closing(Pulse(cluster)))
        self._consumer = enter(closing(cluster.consumer()))  # Closing it revokes the partitions.
        self._resources.push(lambda failure, *_: held.abandon() if failure else None)
        self._consumer.subscribe(
            [cluster.topics.samples],
            on_assign=held.on_assign,
            on_revoke=held.on_revoke,
            on_lost=held.on_lost,
        )
        for courier in self._couriers:
            courier.start()

    def diagnose(self) -> str | None:
        """Return the reason why this member is unhealthy, or None if it is healthy."""
        if self._pulse is None:
            return self._fault
        if fault := self._pulse.fault or self._exclusion():
            return fault
        if not self._is_ready:
            return "this member has not joined its group yet"
        return next(filter(None, (courier.fault for courier in self._couriers)), None)

    def step(self) -> None:
        """Wait briefly for one record and process it, then run the periodic tasks that are due."""
        record, held = self._consumer.poll(0 if self._writer.held else TICK), self._holdings
        while held.unloaded and not self._watchdog.stopping:
            try:
                held.load()
            except AwayError as error:
                log.warning("cannot take over the partitions yet: %s", error)
                time.sleep(_RETRY_SECONDS)
        if record is not None and self._cluster.is_data(record):
            held.take(record)
        elif record is not None and is_end(record):
            held.reach_end(record.partition(), record.offset())
        if (now := time.monotonic()) >= self._next_release or record is None:
            self._writer.release()
            self._next_release = now + _LONGEST_HOLD
        if now >= self._next_checkpoint:
            self._tick(now)
            self._next_checkpoint = time.monotonic() + _CHECKPOINT_EVERY

    def _exclusion(self) -> str | None:
        """Return an error message if the member has been out of its group too long, or None."""
        if time.monotonic() < self._in_group_at + _JOINING_SECONDS:
            return None
        return (
            f"this member has been outside its consumer group for over {_JOINING_SECONDS:g} s: see "
            "the brokers' log for the cause. If the group is stuck, give all members a new "
            "'group.id' in the options of [kafka], which loses no data"
        )

    def _make_topics(self) -> int:
        """Create any missing topics, retrying until the brokers answer.

        Return the number of partitions, or 0 if the member is stopped while it waits.
        """
        assert self._config.kafka
        settings = self._config.kafka
        while not self._watchdog.stopping:
            try:
                count = self._cluster.make_topics(settings.partitions)
            except AwayError as error:
                log.error("%s. The member will keep retrying", error)
                self._fault = str(error)
                time.sleep(_RETRY_SECONDS)
                continue
            if count != settings.partitions and "partitions" in settings.model_fields_set:
                log.warning("the topics already have %d partitions: ignoring 'partitions'", count)
            return count
        return 0

    def _tick(self, now: float) -> None:
        assert self._pulse
        held, metrics = self._holdings, self._metrics
        metrics.count_entered()
        held.checkpoint(self._consumer)
        partitions = held.partitions.values()
        self._pulse.clocks = {number: one.clock for number, one in held.partitions.items()}
        for partition in partitions:
            partition.look_for_silences()
        lags = [partition.clock.lag(partition.position) for partition in partitions]
        metrics.count_member(lags, sum(len(partition.open_streams) for partition in partitions))
        if now >= self._next_expiry:
            self._next_expiry = now + _EXPIRE_EVERY
            if not (held.is_in_group or self._pulse.fault) and (exclusion := self._exclusion()):
                log.error("%s", exclusion)
            for resident in (one for each in partitions for one in each.residents.values()):
                resident.alarms.expire(wall_time())
        if held.is_in_group:
            self._in_group_at = now
            if not self._is_ready:
                self._is_ready = True
                self._watchdog.ready()
