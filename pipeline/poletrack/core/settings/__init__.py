"""The settings, the config file, and the `Plan` that applies the settings to one stream."""

from poletrack.core.settings._analysis import (
    AUTO,
    MAX_MISSING,
    Analysis,
    PipeSettings,
    Settings,
    ShiftSettings,
    seconds,
)
from poletrack.core.settings._config import (
    Config,
    GnuRadioSource,
    KafkaDevices,
    KafkaSettings,
    Login,
    MqttSource,
    Notify,
    SourceSettings,
    load_config,
)
from poletrack.core.settings._plan import (
    BAND_LEAD,
    DEFAULT_WINDOW,
    MAX_AMBIENT,
    MAX_LOOKAHEAD,
    OFTEN_INCOMPLETE,
    WHITENING_LEAD,
    Plan,
    Ranking,
    Stream,
    least_decimation,
    longest_window,
    most_samples,
    ranking_of,
)
