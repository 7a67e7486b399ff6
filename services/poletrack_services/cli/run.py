"""``poletrack run``: the live service, supervised."""

from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

from typer import Option

from poletrack_services.cli.connecting import ConfigFile, ServiceOptions
from poletrack_services.cli.console import compile_kernels, note
from poletrack_services.cli.options import AnalysisOptions

if TYPE_CHECKING:
    from poletrack.core.settings import Config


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

    If CONFIG has [kafka], this is instead one member of a Kafka consumer group, on one core.
    """
    from poletrack_services.runtime import process
    from poletrack_services.runtime.supervisor import supervise
    from poletrack_services.runtime.watchdog import Watchdog, announce_ready

    load = partial(service.load, file, analysis, workers=workers)
    config = load()
    if config.kafka:
        _run_member(config)
        return
    process.prepare("supervisor", config.log_level)
    supervise(config, Watchdog(on_hang_up=lambda: None), announce_ready, load)


def _run_member(config: "Config") -> None:
    import_module("poletrack.client.kafka")  # It names the extra if that is missing.
    from poletrack_services import kafka
    from poletrack_services.runtime import process
    from poletrack_services.runtime.watchdog import Watchdog

    unused = {"workers", "archive", "retain_age", "retain_size"} & config.model_fields_set
    if unused:
        keys = ", ".join(sorted(unused))
        note(f"a member uses one core and keeps no archive, so it ignores {keys}")
    process.prepare("member", config.log_level)
    cannot_reload = partial(
        note, "a member reads its config only once: restart the members in turn"
    )
    kafka.run(config, Watchdog(on_hang_up=cannot_reload), compile_kernels)
