"""``poletrack run``: run the live service under a supervisor."""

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
        Option(
            metavar="N",
            help="Start this many solver processes on this machine. With 0, the service waits for "
            "`poletrack worker`. [default: one fewer than the CPU cores, and at least 1]",
        ),
    ] = None,
) -> None:
    """Run the live service, which analyses streams of samples.

    The command starts each stage of the service as a process, and restarts any that fails. Send
    samples with `poletrack send`, and read the results with `poletrack subscribe`.

    Once the service accepts samples, it prints a line that starts with `ready` and lists its
    addresses. Give * as the port of an address to pick a free port. Ctrl-C or SIGTERM makes the
    service finish the samples that it has received, and stop. SIGHUP makes it reload CONFIG.

    If CONFIG has a [kafka] table, the command instead runs one member of a Kafka consumer group, on
    one core.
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
    import_module("poletrack.client.kafka")  # If the extra is missing, the error names it.
    from poletrack_services import kafka
    from poletrack_services.runtime import process
    from poletrack_services.runtime.watchdog import Watchdog

    unused = {"workers", "archive", "retain_age", "retain_size"} & config.model_fields_set
    if unused:
        keys = ", ".join(sorted(unused))
        note(f"a Kafka member uses one core and keeps no archive, so it ignores {keys}")
    process.prepare("member", config.log_level)
    cannot_reload = partial(
        note, "a Kafka member reads its config only once: restart the members one at a time"
    )
    kafka.run(config, Watchdog(on_hang_up=cannot_reload), compile_kernels)
