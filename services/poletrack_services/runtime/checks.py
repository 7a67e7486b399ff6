"""Checks of a config that can be made before any stage uses it."""

from poletrack import SettingsError
from poletrack.client import open_archive
from poletrack.core.settings import Config, Plan, Stream
from poletrack_services.runtime.broker import new_client
from poletrack_services.runtime.targets import open_target


def check_plans(config: Config) -> None:
    """Raise `SettingsError` for analysis settings that are known to be invalid in advance.

    These are settings that no sample rate would allow, and those that do not suit the rate of a
    source in the config.
    """
    for _, analysis in config.analyses:
        has_times = any(isinstance(x, str) for x in (analysis.window, analysis.hop))
        if analysis.band is None and not has_times:
            Plan(Stream("any", 1.0), analysis)
    for source in (source for source in config.sources if not source.is_fleet):
        _check_stream(config, source.stream, source.rate, source.dtype.startswith("complex"))


def check_reload(config: Config) -> None:
    """Raise an error if a running service cannot switch to this config.

    Beyond `check_plans`, this rejects settings that would end an open stream or keep a stage from
    starting.
    """
    if config.kafka:
        raise SettingsError(
            "a reload cannot add [kafka] to the config: stop the service, and start it again"
        )
    check_plans(config)
    for setting in ("ingest", "publish", "metrics"):
        config.check_exposure(setting)
    for login in config.mqtt:
        new_client(login)
    for target in config.notify:
        open_target(target)
    if config.archive.exists():
        with open_archive(config.archive) as archive:
            for name, rate, is_complex in archive.open_streams():
                _check_stream(config, name, rate, bool(is_complex))


def _check_stream(config: Config, name: str, rate: float, is_complex: bool) -> None:
    try:
        Plan(Stream(name, rate, 0.0, is_complex), config.for_stream(name))
    except SettingsError as error:
        raise SettingsError(f"for the stream {name!r}: {error}") from None
