"""``poletrack run``: the live service, supervised."""

from functools import partial
from typing import Annotated

from typer import Option

from poletrack_services.cli.connecting import ConfigFile, ServiceOptions
from poletrack_services.cli.options import AnalysisOptions


def run(
    service: ServiceOptions,
    analysis: AnalysisOptions,
    file: ConfigFile = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", help="Solvers on this machine. [default: the cores less one]"),
    ] = None,
) -> None:
    """Run the live service: all stages, supervised.

    A line that starts with `ready` names the addresses once samples are accepted. The port * picks
    a free one. Ctrl-C or SIGTERM finishes the work in flight, and stops. SIGHUP reloads CONFIG.
    """
    from poletrack_services.runtime import process
    from poletrack_services.runtime.supervisor import supervise
    from poletrack_services.runtime.watchdog import Watchdog, announce_ready

    load = partial(service.load, file, analysis, workers=workers)
    config = load()
    process.prepare("supervisor", config.log_level)
    supervise(config, Watchdog(on_hang_up=lambda: None), announce_ready, load)
