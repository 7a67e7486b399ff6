"""The config file, which serves recordings and the service alike."""

from poletrack._settings import MAX_MISSING, Analysis
from poletrack.config._config import (
    Config,
    GnuRadioSource,
    Login,
    MqttSource,
    Notify,
    Source,
    load_config,
)

__all__ = [
    "MAX_MISSING",
    "Analysis",
    "Config",
    "GnuRadioSource",
    "Login",
    "MqttSource",
    "Notify",
    "Source",
    "load_config",
]
