"""The four stages of the service. Each stage runs in a process of its own."""

from collections.abc import Callable
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from poletrack.core.settings import Config
    from poletrack_services.runtime.watchdog import Watchdog


class Role(StrEnum):
    ingest = "ingest"
    solve = "solve"
    publish = "publish"
    sources = "sources"


def run_stage(
    role: Role, config: "Config", watchdog: "Watchdog", compile_kernels: Callable[..., None]
) -> None:
    """Run the stage named by `role` until `watchdog` asks for a stop.

    A stage's modules are imported here, so that a process loads only what its stage needs.
    """
    match role:
        case Role.ingest:
            from poletrack_services import ingest

            ingest.run(config, watchdog, compile_kernels)
        case Role.solve:
            from poletrack_services import solve
            from poletrack_services.runtime import internal

            connection = internal.connect_to_ingest(config)
            compile_kernels(config.in_use, cutting=False)
            solve.run(connection, watchdog)
        case Role.publish:
            from poletrack_services import publish

            publish.run(config, watchdog)
        case Role.sources:
            from poletrack_services import sources

            sources.run(config, watchdog)
