"""``poletrack stage``: one stage in this process, alone or under the supervisor."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from poletrack._errors import SettingsError
from poletrack_services.cli.connecting import ConfigFile, ServiceOptions
from poletrack_services.cli.console import compile_kernels
from poletrack_services.cli.options import AnalysisOptions

if TYPE_CHECKING:
    from poletrack_services.config import Config
    from poletrack_services.lifeline import Lifeline


class Role(StrEnum):
    ingest = "ingest"
    solve = "solve"
    publish = "publish"
    sources = "sources"


def stage(
    role: Annotated[Role, Argument(help="The stage to run.", show_default=False)],
    service: ServiceOptions,
    analysis: AnalysisOptions,
    file: ConfigFile = None,
) -> None:
    """Run one stage alone, for a container or a systemd unit.

    Give every stage the same config. They may start in any order, and meet at the ingest address.
    """
    from poletrack_services import process
    from poletrack_services.lifeline import Lifeline

    config = service.load(file, analysis)
    if role is Role.sources and not config.sources:
        raise SettingsError("the config names no source: add [[gnuradio]] or [[mqtt]] to it")
    process.prepare(role, config.log_level)
    run_stage(role, config, Lifeline())


def run_stage(role: Role, config: "Config", lifeline: "Lifeline") -> None:
    """Run a stage until `lifeline` says stop. Each imports only what it needs."""
    match role:
        case Role.ingest:
            from poletrack_services import ingest

            ingest.run(config, lifeline, compile_kernels)
        case Role.solve:
            from poletrack_services import internal, solve

            connection = internal.connect_to_ingest(config)
            compile_kernels()
            solve.run(connection, lifeline)
        case Role.publish:
            from poletrack_services import publish

            publish.run(config, lifeline)
        case Role.sources:
            from poletrack_services import sources

            sources.run(config, lifeline)
