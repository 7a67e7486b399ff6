"""The basics that all of poletrack shares: errors, limits, samples, clocks and saved state.

The settings and the tables are subpackages that are not imported here, so that a client loads only
what it uses.
"""

from poletrack.core._cells import printable, rounded, with_error
from poletrack.core._clocks import (
    as_time,
    clock_origin,
    clock_text,
    is_absolute,
    is_unix_time,
    may_be_unix_time,
    unix_time,
)
from poletrack.core._errors import (
    IncompleteFitWarning,
    InputError,
    PoletrackError,
    ServiceError,
    SettingsError,
)
from poletrack.core._limits import MAX_CHANNELS, MAX_WINDOW, MIN_WINDOW
from poletrack.core._names import (
    DEFAULT_INGEST,
    DEFAULT_PARTITIONS,
    DEFAULT_PUBLISH,
    check_address,
    check_channel_names,
    check_stream_name,
    is_kafka,
    is_loopback,
    split_host_port,
    split_kafka_address,
)
from poletrack.core._output import replacing
from poletrack.core._quantities import in_unit
from poletrack.core._samples import as_numbers, as_rate, as_samples, first_not_finite, stretches
from poletrack.core._signal import Signal
from poletrack.core._state import Resumable, State, load_state, portable, save_state
