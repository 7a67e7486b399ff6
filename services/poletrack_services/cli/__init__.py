"""The command line. The command NAME is the function NAME in the module NAME of this package.

Every command's module is imported to answer ``--help``. A module therefore imports slow libraries
(numba, scipy, matplotlib, h5py) inside its command, and not at the top.
"""

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

import poletrack
from poletrack_services.cli.console import as_flags, say
from poletrack_services.cli.interrupts import as_keyboard_interrupt
from poletrack_services.cli.options import expand_groups

COMMANDS: list[str] = [
    # In the order of the help page.
    "demo",
    "analyze",
    "modes",
    "check",
    "synthesize",
    "run",
    "send",
    "subscribe",
    "status",
    "acknowledge",
    "watch",
    "export",
    "worker",
    "stage",
    "keys",
]

_INTERRUPTED = 130  # The exit status that typer gives to Ctrl-C.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 for success, 2 for bad input or usage, and 1 for other failures."""
    # BLAS threads do not help: the matrices are small, and workers already run in parallel.
    # The workers inherit these variables.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Write UTF-8 to a pipe in every locale, as to a file.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    try:
        with as_keyboard_interrupt():
            _application()(arguments, prog_name="poletrack")
    except SystemExit as stop:
        return _fail("interrupted") if stop.code == _INTERRUPTED else int(stop.code or 0)
    except KeyboardInterrupt:
        return _fail("interrupted")
    except (poletrack.InputError, poletrack.SettingsError) as error:
        return _fail(str(error), status=2)
    except poletrack.PoletrackError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        return _fail("out of memory")
    except Exception as error:
        if os.environ.get("POLETRACK_TRACEBACK"):
            raise
        return _fail(f"unexpected {error!r:.300}; POLETRACK_TRACEBACK=1 shows where it came from")
    return 0


def _fail(message: str, status: int = 1) -> int:
    say(f"error: {as_flags(message)}")
    return status


def _application() -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_root)
    for name in COMMANDS:
        command = getattr(import_module(f"{__name__}.{name}"), name)
        application.command(name)(expand_groups(command))
    return application


def _show_version(wanted: bool) -> None:
    if wanted:
        sys.stdout.write(f"poletrack {poletrack.__version__}\n")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            help="Show the version of poletrack and exit.",
        ),
    ] = False,
) -> None:
    """Track the frequency and damping of oscillations, in recordings and in live signals."""
