"""`find_modes` on three modes in noise, beside the paper's dense methods and the peers.

`find_modes` also has to decide how many modes there are, which the peers are told.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import poletrack
from benchmarks import peers
from benchmarks._report import FIGURES, Report
from benchmarks._signals import Case, draw, errors_over_bound, noise, rms, three_modes
from benchmarks.solver import dense_recipe
from poletrack import pade, stream
from poletrack.report.plots import open_figure

_COUNTS = (128, 256, 1024)
_TARGETS = {256: 3, 1024: 6}
_LONG_TARGETS = {(4096, 3): 10, (2048, 32): 8}
"""The speed-up over fast ESPRIT, by the length of the window and the number of modes."""
_KINDS = ("real", "complex")
_SNR_DB = 30
_WINDOWS = 20
_ROUNDS = 5
_TURN_SECONDS = 0.05

_OURS = "`find_modes`"
_PUBLISHED = ("ESPRIT", "hlsvdpropy", "PyDMD", "harminv")

_Timed = Callable[[np.ndarray], object]

_Size = tuple[int, int, str]
"""The number of samples, the number of modes, and whether the samples are real or complex."""


def run(report: Report) -> None:
    stream.compile_kernels()
    _beside_peers(report)
    _in_a_stream(report)
    _growth(report)


def _beside_peers(report: Report) -> None:
    finders = {name: partial(peer, modes=3) for name, peer in peers.available().items()}
    methods: dict[str, _Timed] = {
        _OURS: poletrack.find_modes,
        "dense J_n and least squares": dense_recipe,
        "Hankel pencil": partial(pade.approximant, poles="pencil", residues="least-squares"),
        **finders,
    }
    times, errors = {}, {}
    for count in _COUNTS:
        for kind in _KINDS:
            rng = report.generator(f"speed {count} {kind}")
            cases = [three_modes(rng, count, kind == "complex", _SNR_DB) for _ in range(200)]
            times[count, kind] = _race(methods, [case.samples for case in cases[:_WINDOWS]])
            errors[count, kind] = {
                name: _error(methods[name], cases) for name in (_OURS, "fast ESPRIT")
            }
    published = {
        key: min(row[name] for name in _PUBLISHED if name in row) / row[_OURS]
        for key, row in times.items()
    }
    tuned = {key: row["fast ESPRIT"] / row[_OURS] for key, row in times.items()}
    sizes = [f"{count}, {kind}" for count, kind in times]
    report.table(
        ("ms a window", *sizes),
        ([name, *(1e3 * row[name] for row in times.values())] for name in methods),
    )
    report.table(
        ("ratio", *sizes),
        [
            [f"time of the fastest of {', '.join(_PUBLISHED)} over ours", *published.values()],
            ["time of fast ESPRIT over ours", *tuned.values()],
            *(
                [f"{name}: frequency error over the bound", *(e[name] for e in errors.values())]
                for name in (_OURS, "fast ESPRIT")
            ),
        ],
    )
    for count, target in _TARGETS.items():
        for rival, ratios in (("the published peers", published), ("fast ESPRIT", tuned)):
            least = min(ratios[count, kind] for kind in _KINDS)
            report.at_least(f"speed-up over {rival} at N = {count}", least, target)
    print()


def _in_a_stream(report: Report) -> None:
    """`analyze` on a recording of three steady tones, and `find_modes` on the same windows."""
    ratios, windows = {}, 200
    for count in _COUNTS:
        for kind in _KINDS:
            length = (windows + 1) * count // 2
            samples = draw(
                report.generator(f"stream {count} {kind}"),
                length * np.array([0.103, 0.227, 0.371]),
                _SNR_DB + 10 * np.log10(length / count),
                count=length,
                is_complex=kind == "complex",
            ).samples
            methods: dict[str, _Timed] = {
                "stream": partial(poletrack.analyze, rate=1.0, window=count, hop=count // 2),
                "windows": partial(_window_by_window, count=count),
            }
            seconds = _race(methods, [samples])
            ratios[f"{count}, {kind}"] = seconds["stream"] / seconds["windows"]
    report.table(("ratio", *ratios), [["`analyze` over `find_modes`", *ratios.values()]])


def _growth(report: Report) -> None:
    rng, rows, ours, ratios = report.generator("growth"), [], {}, {}
    for count, modes in [*((n, 3) for n in (64, 256, 1024, 2048, 4096, 16384)), (2048, 32)]:
        methods: dict[str, _Timed] = {
            _OURS: poletrack.find_modes,
            "fast ESPRIT": partial(peers.fast_esprit, modes=modes),
        }
        row: list[object] = [f"{count:,}", modes]
        for kind in _KINDS:
            windows = [
                _modes(rng, count, modes, kind == "complex").samples for _ in range(_WINDOWS)
            ]
            seconds = _race(methods, windows)
            ours[count, modes, kind] = seconds[_OURS]
            ratios[count, modes, kind] = seconds["fast ESPRIT"] / seconds[_OURS]
            row += [1e3 * seconds[_OURS], ratios[count, modes, kind]]
        silent = _race({_OURS: poletrack.find_modes}, [noise(rng, count) for _ in range(_WINDOWS)])
        rows.append([*row, 1e3 * silent[_OURS]])
    columns = (f"{kind}, {what}" for kind in _KINDS for what in ("ms", "times fast ESPRIT"))
    report.table(("N", "modes", *columns, "real noise, ms"), rows)
    for (count, modes), target in _LONG_TARGETS.items():
        least = min(ratios[count, modes, kind] for kind in _KINDS)
        report.at_least(f"speed-up over fast ESPRIT, {modes} modes at N = {count}", least, target)
    growth = max(ours[16384, 3, kind] / ours[2048, 3, kind] for kind in _KINDS)
    report.at_most("growth of time from N = 2048 to 16,384", growth, 12)
    if report.full:
        _draw(ours, ratios)


def _draw(seconds: dict[_Size, float], ratios: dict[_Size, float]) -> None:
    with open_figure(FIGURES / "speed.png", (9, 3.4)) as figure:
        for axes, kind in zip(figure.subplots(1, 2, sharey=True), _KINDS, strict=True):
            sizes = [size for size in seconds if size[1:] == (3, kind)]
            counts, ours = [size[0] for size in sizes], [1e3 * seconds[size] for size in sizes]
            theirs = np.multiply(ours, [ratios[size] for size in sizes])
            axes.loglog(counts, ours, "o-", label="poletrack")
            axes.loglog(counts, theirs, "s-", label="fast ESPRIT, told the number of modes")
            axes.set(title=f"Three modes, {kind} samples", xlabel="samples", ylabel="time (ms)")
            axes.label_outer()
        axes.legend()


def _modes(rng: np.random.Generator, count: int, modes: int, is_complex: bool) -> Case:
    if modes == 3:
        return three_modes(rng, count, is_complex, _SNR_DB)
    bins = count * (np.linspace(0.02, 0.48, modes) + rng.uniform(-0.003, 0.003, modes))
    nepers = rng.uniform(0, 2, modes)
    return draw(rng, bins, _SNR_DB, nepers=nepers, count=count, is_complex=is_complex)


def _race(methods: dict[str, _Timed], windows: list[np.ndarray]) -> dict[str, float]:
    """Processor seconds a window: the median over rounds, in which the methods take turns.

    A turn goes through the windows, as far as time allows. A method that needs many turns' time for
    one window sits out the later rounds.
    """
    rounds: dict[str, list[float]] = {name: [] for name in methods}
    for number in range(_ROUNDS):
        for name, method in methods.items():
            if sum(rounds[name]) > 2:
                continue
            start, calls = time.process_time(), 0
            while (seconds := time.process_time() - start) < _TURN_SECONDS:
                method(windows[(number * len(windows) // _ROUNDS + calls) % len(windows)])
                calls += 1
            rounds[name].append(seconds / calls)
    return {name: float(np.median(seconds)) for name, seconds in rounds.items()}


def _window_by_window(samples: np.ndarray, count: int) -> None:
    for start in range(0, len(samples) - count + 1, count // 2):
        poletrack.find_modes(samples[start : start + count])


def _error(method: Callable[..., object], cases: list[Case]) -> float:
    results = [np.asarray(method(case.samples)) for case in cases]
    return float(rms(errors_over_bound(cases, results))[0])
