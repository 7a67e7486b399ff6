"""``poletrack keys``: make a CURVE key pair."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument

from poletrack import InputError
from poletrack_services.cli.console import say


def keys(
    name: Annotated[
        Path, Argument(metavar="NAME", help="Whose keys they are, with a folder if you like.")
    ],
) -> None:
    """Make a key pair, for a service beyond loopback.

    NAME.key is to hand out, and NAME.key_secret to keep.

    \b
    Make one for the service and one for each client:
      poletrack keys service
      poletrack keys sensor && mkdir -p clients && cp sensor.key clients/
      poletrack run --key service.key_secret --clients clients --ingest tcp://0.0.0.0:7550
      poletrack send FILE --to ADDR --key sensor.key_secret --server-key service.key
    """
    from zmq.auth.certs import create_certificates

    if not name.name or name.is_dir():
        raise InputError(f"{name} is a folder: add a name, as in {name / 'service'}")
    public, secret = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in (public, secret):
        if os.path.lexists(path):
            raise InputError(f"{path} exists: choose another name, or remove it first")
    name.parent.mkdir(parents=True, exist_ok=True)
    secret.touch(mode=0o600, exist_ok=False)
    create_certificates(name.parent, name.name)
    say(f"wrote {public} to hand out, and {secret} to keep")
