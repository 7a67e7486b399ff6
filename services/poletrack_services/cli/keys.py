"""``poletrack keys``: make a key pair for ZeroMQ's CURVE encryption."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument

from poletrack import InputError
from poletrack_services.cli.console import say


def keys(
    name: Annotated[
        Path,
        Argument(
            metavar="NAME",
            help="Name the two key files after this, such as service or sensor. The name may "
            "start with a folder.",
        ),
    ],
) -> None:
    """Make a key pair for encrypted connections to a service.

    A service that other machines can reach uses keys to encrypt its traffic and to admit clients.
    The command writes the public key to NAME.key, which you hand out, and the secret key to
    NAME.key_secret, which you keep private.

    \b
    Make one pair for the service and one for each client:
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
    say(f"wrote the public key {public} to hand out, and the secret key {secret} to keep private")
