"""The options of the commands that run a service or connect to one."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from poletrack_services.cli.options import AnalysisOptions

if TYPE_CHECKING:
    from poletrack.core.settings import Config

ConfigFile = Annotated[
    Path | None,
    Argument(metavar="CONFIG", help="A TOML file of settings. Flags override it."),
]
PublishAddress = Annotated[
    str, Option("--from", metavar="ADDR", help="The publish address, or kafka://HOST:PORT/PREFIX.")
]
OnlyStream = Annotated[str | None, Option("--stream", metavar="NAME", help="Only this stream.")]
Replay = Annotated[bool, Option("--replay", help="Start at the archive's beginning.")]
Key = Annotated[
    Path | None, Option("--key", metavar="FILE", help="Your secret key, for a service with keys.")
]
ServerKey = Annotated[
    Path | None, Option("--server-key", metavar="FILE", help="The service's public key.")
]


@dataclass(frozen=True)
class ServiceOptions:
    """Where the service listens, and what it keeps."""

    ingest: Annotated[
        str | None,
        Option(metavar="ADDR", help="For senders and workers. [default: tcp://127.0.0.1:7550]"),
    ] = None
    publish: Annotated[
        str | None, Option(metavar="ADDR", help="For subscribers. [default: tcp://127.0.0.1:7551]")
    ] = None
    metrics: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="For /metrics and /health. [default: 127.0.0.1:7552]"),
    ] = None
    archive: Annotated[
        Path | None, Option(metavar="FILE", help="The SQLite archive. [default: poletrack.sqlite]")
    ] = None
    retain_age: Annotated[
        str | None, Option(metavar="DURATION", help="Remove messages older than this: 12h, 30d.")
    ] = None
    retain_size: Annotated[
        str | None, Option(metavar="SIZE", help="Remove the oldest messages beyond this: 10GB.")
    ] = None
    key: Annotated[
        Path | None, Option(metavar="FILE", help="The service's secret key, to encrypt with.")
    ] = None
    clients: Annotated[
        Path | None, Option(metavar="FOLDER", help="The public keys of those who may connect.")
    ] = None
    insecure: Annotated[
        bool | None, Option("--insecure", help="Listen beyond loopback without keys.")
    ] = None

    def load(self, file: Path | None, analysis: AnalysisOptions, **flags: object) -> "Config":
        """An address that neither a flag nor the file gives may come from the environment."""
        if file is not None and analysis.config is not None:
            raise BadParameter("give the config once: as CONFIG or as --config")
        config = replace(analysis, config=file or analysis.config).load(**asdict(self), **flags)
        config.check_live()
        unset = {"ingest", "publish", "metrics"} - config.model_fields_set
        names = {key: f"POLETRACK_{key.upper()}" for key in unset}
        given = {key: os.environ[name] for key, name in names.items() if os.environ.get(name)}
        return replace(self, **given).load(file, analysis, **flags) if given else config  # type: ignore[arg-type]
