"""What every benchmark uses: a clock, noise, tables and targets."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


@dataclass
class Report:
    """Prints results as Markdown, and counts the targets that are missed."""

    data: Path | None = None
    full: bool = False
    seed: int = 0
    release: Path | None = None
    missed: int = 0

    def generator(self, purpose: str) -> np.random.Generator:
        """Random numbers that depend on nothing but the run's seed and `purpose`."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def trials(self, full: int) -> int:
        return full if self.full else full // 10

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [list(header), *([_cell(value) for value in row] for row in rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        for line in lines:
            print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
        print(flush=True)

    def at_least(self, what: str, measured: float, target: float) -> None:
        self._judge(measured >= target, f"{what}: {_cell(measured)}, at least {_cell(target)}")

    def at_most(self, what: str, measured: float, target: float) -> None:
        self._judge(measured <= target, f"{what}: {_cell(measured)}, at most {_cell(target)}")

    def _judge(self, met: bool, text: str) -> None:
        self.missed += not met
        print(f"- {'met' if met else 'MISSED'}: {text}", flush=True)


def cpu_seconds(function: Callable[[], object], budget: float = 0.2) -> float:
    """The median processor time of calls that fill `budget` seconds. Compile kernels first."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return float(np.median(times))


def complex_noise(count: int, seed: int = 0) -> np.ndarray:
    """White Gaussian noise whose real and imaginary parts each have variance 1."""
    return np.random.default_rng(seed).standard_normal(2 * count).view(np.complex128)


def machine() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, numpy {version('numpy')}, numba {version('numba')}"
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    return str(value)
