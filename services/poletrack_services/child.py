"""A child of the supervisor. Its role is the argument, and its config the first line of input."""

import sys

from poletrack._errors import InputError, PoletrackError, SettingsError
from poletrack._jit import on_first_compilation
from poletrack_services import process
from poletrack_services.cli.stage import Role, run_stage
from poletrack_services.config import Config
from poletrack_services.lifeline import SupervisedLifeline

_COMPILING_SECONDS = 1800.0


def main(role: str) -> int:
    if not (line := sys.stdin.buffer.readline()):
        return 1
    lifeline = SupervisedLifeline()
    config = Config.model_validate_json(line)
    process.prepare(role, config.log_level)
    try:
        with on_first_compilation(lambda: lifeline.pulse(within=_COMPILING_SECONDS)):
            run_stage(Role(role), config, lifeline)
    except PoletrackError as error:
        lifeline.report(error=str(error), is_input=isinstance(error, InputError | SettingsError))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
