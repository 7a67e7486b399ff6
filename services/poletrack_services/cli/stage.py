"""``poletrack stage``: run one stage of the service in this process."""

from functools import partial
from typing import Annotated

from typer import Argument

from poletrack import SettingsError
from poletrack_services.cli.connecting import ConfigFile, ServiceOptions
from poletrack_services.cli.console import compile_kernels, note
from poletrack_services.cli.options import AnalysisOptions
from poletrack_services.stages import Role, run_stage


def stage(
    role: Annotated[
        Role,
        Argument(
            help="Run this stage: ingest receives samples and cuts them into windows, solve fits "
            "the windows, publish archives and serves the results, and sources reads from "
            "MQTT and GNU Radio.",
            show_default=False,
        ),
    ],
    service: ServiceOptions,
    analysis: AnalysisOptions,
    file: ConfigFile = None,
) -> None:
    """Run one stage of the service by itself.

    Use this instead of `poletrack run` to give each stage its own container or systemd unit. Give
    every stage the same config. The stages may start in any order, and find each other at the
    ingest address. A stage that fails is not restarted by poletrack.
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
    cannot_reload = partial(
        note, "a stage that runs alone reads its config only once: restart every stage"
    )
    run_stage(role, config, Watchdog(on_hang_up=cannot_reload), compile_kernels)
