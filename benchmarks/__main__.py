"""Run benchmarks on one thread. The exit status is 1 if a target is missed."""

import argparse
import os
import pkgutil
import secrets
import sys
from importlib import import_module
from pathlib import Path


def main() -> int:
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[variable] = "1"  # Before numpy loads.
    from benchmarks._report import Report, machine

    found = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = {name: import_module(f"benchmarks.{name}") for name in found if name[0] != "_"}
    slow = [name for name, module in modules.items() if getattr(module, "SLOW", False)]
    titles = {name: str(module.__doc__).splitlines()[0] for name, module in modules.items()}

    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"  {name:16}{title}" for name, title in titles.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"default: all but {', '.join(slow)}"
    )
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the real recordings")
    parser.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout to compare with")
    parser.add_argument(
        "--full", action="store_true", help="ten times the trials; without names, the slow ones too"
    )
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="default: fresh")
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed must not be negative")
    if unknown := [name for name in arguments.names if name not in modules]:
        parser.error(f"no benchmark is called {unknown[0]}; choose from {', '.join(modules)}")

    print(f"{machine()}; seed {arguments.seed}")
    report = Report(arguments.data, arguments.full, arguments.seed, arguments.release)
    for name in arguments.names or [name for name in modules if arguments.full or name not in slow]:
        print(f"\n## {name}: {titles[name]}\n", flush=True)
        modules[name].run(report)
    return int(report.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
