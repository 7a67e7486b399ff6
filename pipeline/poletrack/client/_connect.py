"""Connecting a client to the service over ZeroMQ or Kafka, depending on the address."""

from collections.abc import Mapping
from typing import Any, Literal

from poletrack.client.protocol import Channel, Connection, KeyFile
from poletrack.core import SettingsError, is_kafka


def connect(
    address: str,
    purpose: Literal["send", "subscribe", "ask"],
    key: KeyFile | None = None,
    server_key: KeyFile | None = None,
    options: Mapping[str, Any] | None = None,
) -> Channel:
    """Return a connection to the service. The keys are for ZeroMQ, and `options` for Kafka."""
    if not is_kafka(address):
        if options:
            raise SettingsError(
                "'options' are for a kafka:// address: secure a tcp:// or ipc:// address with keys"
            )
        return Connection(address, "ingest" if purpose == "send" else "publish", key, server_key)
    if key or server_key:
        raise SettingsError(
            "keys are for tcp:// and ipc:// addresses: Kafka takes TLS and SASL as 'options', or "
            "from the file that the variable POLETRACK_KAFKA_OPTIONS names"
        )
    from poletrack.client import kafka

    cluster = kafka.Cluster.shared(address, options)
    if purpose == "ask":
        return kafka.Inquiry(cluster)
    return kafka.Uplink(cluster) if purpose == "send" else kafka.Downlink(cluster)
