"""``poletrack check``: the paper's error tests on a recording, with a verdict."""

import sys
import textwrap
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
from typer import Option

import poletrack
from poletrack_services.cli.console import announcing_compilation, printable, say
from poletrack_services.cli.options import InputFile, InputOptions, PlotFile, check_outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from poletrack.pade import Approximant

_LEAST_SAMPLES = 4
_MOST_WINDOWS = 8
_MOST_PLOTTED = 4


class Scores(NamedTuple):
    backward: float
    poles: float
    residues: float
    euler_jacobi: float
    outer: float


_LIMITS = Scores(backward=1e-10, poles=1e-6, residues=1e-6, euler_jacobi=1e-8, outer=1e3)
# Between this backward error and the limit above, the solver has had to choose among many fits.
_REPRODUCED = 1e-8
_TITLES = (
    "backward error",
    "forward error of poles",
    "forward error of residues",
    "Euler-Jacobi sum",
    "outer residues over their bound",
)


def check(
    file: InputFile,
    source: InputOptions,
    window: Annotated[
        int, Option(metavar="SAMPLES", min=_LEAST_SAMPLES, max=8192, help="Length of a window.")
    ] = 512,
    plot: PlotFile = None,
) -> None:
    """Test how accurately the Padé solver handles this recording.

    Each channel is tested on up to eight windows spread through it. The verdict is about rounding
    error alone: it does not say whether there is a signal.
    """
    check_outputs([file], plot)
    with source.open(file, fallback_rate=1.0) as recording:
        pickers = [_Picker(channel.name, window) for channel in recording.channels]
        for block in recording.blocks():
            for picker, samples in zip(pickers, block, strict=True):
                picker.push(samples)
    usable = [picker for picker in pickers if picker.windows]
    for picker in pickers:
        if not picker.windows:
            problem = (
                f"{picker.name} is shorter than a window: the tests need {_LEAST_SAMPLES} "
                "samples in a row with none missing"
            )
            if not usable:
                raise poletrack.InputError(problem)
            say(f"note: {problem}")

    with ExitStack() as stack, announcing_compilation():
        if plot:
            from poletrack import plots

            height = 0.4 + 3.2 * min(len(usable), _MOST_PLOTTED)
            figure = stack.enter_context(plots.open_figure(plot, (10, height)))
        hardest: list[tuple[str, Approximant]] = []
        for picker in usable:
            results = [poletrack.pade.approximant(samples) for samples in picker.windows]
            sys.stdout.write("\n" * bool(hardest) + _report(picker.name, results))
            hardest.append((picker.name, max(results, key=lambda each: each.backward_error)))
        if plot:
            if len(usable) > _MOST_PLOTTED:
                say(f"note: the plot shows {_MOST_PLOTTED} of {len(usable)} channels")
            _draw(figure, hardest[:_MOST_PLOTTED])


@dataclass
class _Picker:
    """Keeps a few whole windows, evenly spread over a channel of unknown length."""

    name: str
    length: int
    _kept: list[np.ndarray] = field(default_factory=list)
    _rest: np.ndarray = field(default_factory=lambda: np.empty(0))
    _longest_rest: np.ndarray = field(default_factory=lambda: np.empty(0))
    _seen: int = 0
    _stride: int = 1

    @property
    def windows(self) -> list[np.ndarray]:
        """The windows, or if none is whole, the longest stretch without a gap."""
        return self._kept or [self._longest_rest] * (len(self._longest_rest) >= _LEAST_SAMPLES)

    def push(self, block: np.ndarray) -> None:
        samples = np.concatenate([self._rest, block])
        gaps = np.flatnonzero(~np.isfinite(samples))
        for start, stop in zip([0, *(gaps + 1)], [*gaps, len(samples)], strict=True):
            while stop - start >= self.length:
                self._offer(samples[start : start + self.length])
                start += self.length
            self._rest = samples[start:stop]
            self._longest_rest = max(self._longest_rest, self._rest, key=len)

    def _offer(self, window: np.ndarray) -> None:
        if self._seen % self._stride == 0:
            self._kept.append(window.copy())
        if len(self._kept) > _MOST_WINDOWS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen += 1


def _score(result: "Approximant") -> Scores:
    pade = poletrack.pade
    forward = pade.forward_errors(result.samples)
    return Scores(
        result.backward_error,
        forward.poles,
        forward.residues,
        pade.euler_jacobi_error(result),
        pade.outer_residue_ratio(result),
    )


def _report(name: str, results: list["Approximant"]) -> str:
    worst = Scores(*np.max([_score(result) for result in results], axis=0))
    windows = "1 window" if len(results) == 1 else f"the worst of {len(results)} windows"
    lines = [f"{printable(name)}: {windows} of {len(results[0].samples)} samples"]
    for title, score, limit in zip(_TITLES, worst, _LIMITS, strict=True):
        outcome = "ok" if score <= limit else f"above {limit:g}"
        lines.append(f"  {title:32}{score:8.2g}   {outcome}")
    if fallbacks := [result.fallback for result in results if result.fallback != "none"]:
        steps = ", ".join(sorted(set(fallbacks)))
        lines.append(f"  {'windows that needed a fallback':32}{len(fallbacks):8}   {steps}")
    is_silent = not any(result.samples.any() for result in results)
    verdict = "nothing to test. Every sample tested is zero." if is_silent else _verdict(worst)
    return "\n".join([*lines, textwrap.fill(f"Verdict: {verdict}", 80), ""])


def _verdict(worst: Scores) -> str:
    if all(score <= limit for score, limit in zip(worst, _LIMITS, strict=True)):
        return (
            "reliable. The poles and residues reproduce the samples, and rounding hardly moves "
            "them."
        )
    if worst.backward <= _REPRODUCED:
        return (
            "sensitive. The poles and residues reproduce the samples, but some poles crowd "
            "together, and their separate values and residues have lost digits. A shorter "
            "--window may help."
        )
    return (
        f"approximate. The poles and residues match the samples only to {worst.backward:.0e} of "
        "their size, so do not rely on anything weaker than that. The usual cause is a sweep, "
        "an onset or a steep filter with almost no noise. A shorter --window may help."
    )


def _draw(figure: "Figure", hardest: list[tuple[str, "Approximant"]]) -> None:
    """For each channel's hardest window, the paper's graphical test and the reconstruction."""
    from poletrack.plots import COLOURS
    from poletrack.plots._style import literal

    rows = figure.subplots(len(hardest), 2, squeeze=False)
    for (left, right), (name, result) in zip(rows, hardest, strict=True):
        peak, count = np.abs(result.samples).max() or 1.0, len(result.samples)
        sizes = np.abs(result.samples) / peak
        sigma = np.sqrt(np.mean(sizes**2)) or 1.0
        radii = np.linspace(1, 1 + 60 / count)
        left.semilogy(radii, radii ** (2.0 - count), color=COLOURS[0], label="bound")
        residues = np.abs(result.residues) / peak / sigma
        left.plot(np.abs(result.poles), residues, ".", color=COLOURS[1], ms=4, label="poles")
        left.set(xlim=(max(0, 1 - 60 / count), radii[-1]), ylim=(radii[-1] ** (2.0 - count), 1e4))
        left.set(title=literal(printable(name)), xlabel="|pole|", ylabel="|residue| / RMS")
        left.legend(loc="lower left")

        errors = np.abs(result.samples / peak - result.reconstruct() / peak)
        right.set(yscale="log", ylim=(1e-18, 1e3), xlabel="sample", ylabel="size / largest sample")
        right.plot(sizes, ".", color=COLOURS[1], ms=2, label="samples")
        right.plot(errors, ".", color=COLOURS[0], ms=2, label="error of the reconstruction")
        right.set_title(f"backward error {result.backward_error:.1e}")
        right.legend(loc="upper right", ncols=2, markerscale=4)
