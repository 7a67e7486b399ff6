"""``poletrack stage``: one stage in this process, alone or under the supervisor."""

from functools import partial
from typing import Annotated

from typer import Argument

from poletrack import SettingsError
from poletrack_services.cli.connecting import ConfigFile, ServiceOptions
from poletrack_services.cli.console import compile_kernels, note
from poletrack_services.cli.options import AnalysisOptions
from poletrack_services.stages import Role, run_stage


def stage(
    role: Annotated[Role, Argument(help="The stage to run.", show_default=False)],
    service: ServiceOptions,
    analysis: AnalysisOptions,
    file: ConfigFile = None,
) -> None:
    """Run one stage alone, for a container or a systemd unit.

    Give every stage the same config. They may start in any order, and meet at the ingest address.
    """
    from poletrack_services.runtime import process
    from poletrack_services.runtime.watchdog import Watchdog

    process.check_system()
    config = service.load(file, analysis)
    if config.kafka:
        raise SettingsError("with [kafka] there are no stages: start members with `poletrack run`")
    if role is Role.sources and not config.sources:
        raise SettingsError("the config names no source: add [[gnuradio]] or [[mqtt]] to it")
    process.prepare(role, config.log_level)
    cannot_reload = partial(note, "a stage alone reads its config only once: restart every stage")
    run_stage(role, config, Watchdog(on_hang_up=cannot_reload), compile_kernels)
