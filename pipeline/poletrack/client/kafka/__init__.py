"""The wire format over Kafka: the topics, their records, and the clients' connections."""

from importlib.util import find_spec

from poletrack.core import SettingsError

if find_spec("confluent_kafka") is None:
    raise SettingsError("a kafka:// address needs an extra: pip install 'poletrack[kafka]'")

from poletrack.client.kafka._cluster import AwayError, Cluster, is_end
from poletrack.client.kafka._downlink import Downlink
from poletrack.client.kafka._inquiry import Inquiry
from poletrack.client.kafka._records import (
    MAX_DATA_BYTES,
    NUMBERS_A_RECORD,
    is_wire_record,
    last_numbers,
    pack,
    unpack,
)
from poletrack.client.kafka._uplink import Uplink
