"""The entry point of the supervisor's child processes, each of which runs one stage.

The stage's role is the command-line argument. The config is the first line of standard input, as
JSON.
"""

import sys

from poletrack import InputError, PoletrackError, SettingsError
from poletrack.core.settings import Config
from poletrack.stream import compile_kernels, on_first_compilation
from poletrack_services.runtime import process
from poletrack_services.runtime.watchdog import SupervisedWatchdog
from poletrack_services.stages import Role, run_stage

_COMPILING_SECONDS = 1800.0
"""The seconds that a stage may spend compiling kernels before the supervisor considers it hung."""


def _begin_compiling(role: str, watchdog: SupervisedWatchdog) -> None:
    watchdog.heartbeat(within=_COMPILING_SECONDS)
    if role == Role.ingest:  # Ingest compiles the kernels for all stages.
        sys.stderr.write("compiling the solver for this machine (only once)\n")
        sys.stderr.flush()


def main(role: str) -> int:
    if not (line := sys.stdin.buffer.readline()):
        return 1
    watchdog = SupervisedWatchdog()
    config = Config.model_validate_json(line)
    process.prepare(role, config.log_level)
    try:
        with on_first_compilation(lambda: _begin_compiling(role, watchdog)):
            run_stage(Role(role), config, watchdog, compile_kernels)
    except PoletrackError as error:
        watchdog.report(error=str(error), is_input=isinstance(error, InputError | SettingsError))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
