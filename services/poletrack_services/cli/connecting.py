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
    Argument(metavar="CONFIG", help="Read settings from this TOML file. Flags override the file."),
]
PublishAddress = Annotated[
    str,
    Option(
        "--from",
        metavar="ADDR",
        help="Connect to the service's publish address, where it serves its results. For a "
        "service on Kafka, give kafka://HOST:PORT/PREFIX.",
    ),
]
OnlyStream = Annotated[
    str | None,
    Option(
        "--stream",
        metavar="NAME",
        help="Include only the stream with this name. By default all streams are included.",
    ),
]
Replay = Annotated[
    bool,
    Option(
        "--replay",
        help="Read the results that the service has already archived, and then the new ones. "
        "By default only new results are read.",
    ),
]
Key = Annotated[
    Path | None,
    Option(
        "--key",
        metavar="FILE",
        help="Authenticate with the secret key in this file, if the service uses keys. "
        "`poletrack keys` makes a key pair.",
    ),
]
ServerKey = Annotated[
    Path | None,
    Option(
        "--server-key",
        metavar="FILE",
        help="Verify the service with its public key in this file, if the service uses keys.",
    ),
]


@dataclass(frozen=True)
class ServiceOptions:
    """The flags that set the service's addresses, its archive and its keys."""

    ingest: Annotated[
        str | None,
        Option(
            metavar="ADDR",
            help="Listen at this address for senders of samples and for workers. [default: "
            "tcp://127.0.0.1:7550]",
        ),
    ] = None
    publish: Annotated[
        str | None,
        Option(
            metavar="ADDR",
            help="Listen at this address for clients that read results, such as `poletrack "
            "subscribe`. [default: tcp://127.0.0.1:7551]",
        ),
    ] = None
    metrics: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="Serve the HTTP pages /metrics (for Prometheus) and /health at this address. "
            "[default: 127.0.0.1:7552]",
        ),
    ] = None
    archive: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Store the results in this SQLite file, called the archive. [default: "
            "poletrack.sqlite]",
        ),
    ] = None
    retain_age: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="Delete results from the archive when they are older than this duration, such as "
            "12h or 30d. By default there is no age limit.",
        ),
    ] = None
    retain_size: Annotated[
        str | None,
        Option(
            metavar="SIZE",
            help="Delete the oldest results to keep the archive within this size, such as 10GB. "
            "By default there is no size limit.",
        ),
    ] = None
    key: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Encrypt connections with the service's secret key in this file. This needs "
            "--clients too.",
        ),
    ] = None
    clients: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Admit only the clients whose public keys are in this folder. This needs --key "
            "too.",
        ),
    ] = None
    insecure: Annotated[
        bool | None,
        Option(
            "--insecure",
            help="Allow the service to listen without keys on an address that other machines can "
            "reach. Anybody who can connect can then send and read data.",
        ),
    ] = None

    def load(self, file: Path | None, analysis: AnalysisOptions, **flags: object) -> "Config":
        """Return the service's settings, from the config `file` and the flags that override it.

        An address that neither a flag nor the file gives is taken from the environment variable
        POLETRACK_INGEST, POLETRACK_PUBLISH or POLETRACK_METRICS, if that variable is set.
        """
        if file is not None and analysis.config is not None:
            raise BadParameter("give the config once: as CONFIG or as --config")
        config = replace(analysis, config=file or analysis.config).load(**asdict(self), **flags)
        config.check_live()
        unset = {"ingest", "publish", "metrics"} - config.model_fields_set
        names = {key: f"POLETRACK_{key.upper()}" for key in unset}
        given = {key: os.environ[name] for key, name in names.items() if os.environ.get(name)}
        return replace(self, **given).load(file, analysis, **flags) if given else config  # type: ignore[arg-type]
