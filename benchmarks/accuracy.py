"""Detection, error and resolution beside the peers. With --full, judges them and draws the figure.

Windows have 128 real samples unless stated. The peers see the first fifth of poletrack's windows.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import poletrack
from benchmarks import peers
from benchmarks._report import FIGURES, Report
from benchmarks._signals import Case, draw, errors_over_bound, noise, rms

_OURS = "poletrack"
_DETECTION_DB = (10, 12, 14, 16, 18, 20)
_ERROR_DB = (20, 30, 40, 60)
_GAPS = {40: (0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.5), 85: (0.1,)}
_NEPERS = {"steady": 0.0, "damped": 3.0}

_Maker = Callable[[np.random.Generator], Case]
_Curves = dict[str, list[float]]


def run(report: Report) -> None:
    methods = {_OURS: lambda samples, _: poletrack.find_modes(samples), **peers.available()}
    contest = partial(_contest, report, methods)
    detection = _detection(report)
    errors, coverage = _errors(report, contest)
    resolution = _resolution(report, contest)
    weak = _hard_windows(report, contest)
    exact = _without_noise(report, contest)
    if not report.full:
        return
    at_18 = min(curves[_OURS][_DETECTION_DB.index(18)] for curves in detection.values())
    report.at_least("share found at 18 dB", at_18, 0.95)
    report.at_most(
        "worst error over the bound", max(np.max(e[_OURS]) for e in errors.values()), 1.15
    )
    report.at_least("least coverage", min(coverage), 0.92)
    report.at_most("greatest coverage", max(coverage), 0.98)
    report.at_least("half a bin resolved at 40 dB", resolution[_OURS][_GAPS[40].index(0.5)], 0.95)
    report.at_least("a tenth of a bin resolved at 85 dB", resolution[_OURS][-1], 0.9)
    report.at_least("weak tone found under a damped one", weak, 0.95)
    report.at_most("worst error without noise, bins", exact, 1e-3)
    _draw(detection["steady"], errors["steady"], resolution)


_Results = dict[str, tuple[list[Case], list[np.ndarray]]]
_Contest = Callable[[str, _Maker, int], _Results]


def _contest(
    report: Report, methods: dict[str, peers.Method], name: str, make: _Maker, trials: int
) -> _Results:
    """Each method's windows, and what it found in them."""
    rng = report.generator(name)
    cases = [make(rng) for _ in range(report.trials(trials))]
    results = {}
    for label, method in methods.items():
        seen = cases if label == _OURS else cases[: len(cases) // 5]
        results[label] = seen, [method(case.samples, len(case.frequency)) for case in seen]
    return results


def _shares(results: _Results, bins: float | tuple[float, ...]) -> dict[str, float]:
    return {
        label: float(np.mean([c.is_found(found, bins) for c, found in zip(*pair, strict=True)]))
        for label, pair in results.items()
    }


def _group(
    rng: np.random.Generator,
    offsets: tuple[float, ...],
    snr_db: float | tuple[float, ...],
    nepers: float | tuple[float, ...] = 0.0,
) -> Case:
    """Modes at these offsets, in bins, from a random frequency clear of both ends."""
    return draw(rng, rng.uniform(8, 56) + np.array(offsets), snr_db, nepers=nepers)


def _detection(report: Report) -> dict[str, _Curves]:
    """Here no method is told whether there is a mode."""
    rng, trials = report.generator("detection"), report.trials(1000)
    peaks = [_peak(noise(rng, 128))["amplitude"][0] for _ in range(10 * trials)]
    threshold = np.quantile(peaks, 0.99)
    methods = {
        _OURS: poletrack.find_modes,
        "ESPRIT, order by MDL": _blind_esprit,
        "FFT, 1% threshold": lambda samples: (top := _peak(samples))[top["amplitude"] > threshold],
    }
    if "harminv" in peers.available():
        methods["harminv, default cuts"] = partial(peers.harminv, modes=None)
    silent = [noise(rng, 128) for _ in range(trials)]
    alarms = {name: np.mean([len(f(s)) > 0 for s in silent]) for name, f in methods.items()}
    curves: dict[str, _Curves] = {}
    for kind, nepers in _NEPERS.items():
        make = partial(_group, offsets=(0,), nepers=nepers)
        blind = {name: lambda samples, _, f=f: f(samples) for name, f in methods.items()}
        shares = [
            _shares(_contest(report, blind, f"{kind} {db}", partial(make, snr_db=db), 1500), 1)
            for db in _DETECTION_DB
        ]
        curves[kind] = {name: [share[name] for share in shares] for name in methods}
    report.table(
        ("mode", "method", "false alarms", *(f"{db} dB" for db in _DETECTION_DB)),
        (
            [kind, name, f"{alarms[name]:.1%}", *(f"{share:.0%}" for share in curve)]
            for kind in curves
            for name, curve in curves[kind].items()
        ),
    )
    return curves


def _peak(samples: np.ndarray) -> np.ndarray:
    return peers.interpolated_fft(samples / samples.std(), 1)


def _blind_esprit(samples: np.ndarray) -> np.ndarray:
    modes = peers.description_length_order(samples)
    return peers.fast_esprit(samples, max(modes, 1))[:modes]


def _errors(
    report: Report, contest: _Contest
) -> tuple[dict[str, dict[str, list[np.ndarray]]], list[float]]:
    """RMS errors of frequency and damping over their bounds, and the coverage of our intervals."""
    curves: dict[str, dict[str, list[np.ndarray]]] = {kind: {} for kind in _NEPERS}
    rows, coverage = [], []
    for kind, nepers in _NEPERS.items():
        for db in _ERROR_DB:
            make = partial(_group, offsets=(0,), snr_db=db, nepers=nepers)
            results = contest(f"error {kind} {db}", make, 2500)
            ratios = {label: rms(errors_over_bound(*pair)) for label, pair in results.items()}
            for label, ratio in ratios.items():
                curves[kind].setdefault(label, []).append(ratio)
            covered = _coverage(*results[_OURS])
            coverage += covered
            cells = (" / ".join(f"{x:.2f}" for x in r[np.isfinite(r)]) for r in ratios.values())
            rows.append([f"{kind}, {db} dB", *cells, " / ".join(f"{c:.1%}" for c in covered)])
    report.table(("mode", *curves["steady"], "poletrack's coverage"), rows)
    return curves, coverage


def _coverage(cases: list[Case], results: list[np.ndarray]) -> list[float]:
    inside = [
        [
            abs(row[column] - truth) <= 1.96 * row[f"{column}_std"]
            for column, truth in (("frequency", case.frequency), ("damping", case.damping))
        ]
        for case, found in zip(cases, results, strict=True)
        if case.is_found(found, 1)
        for row in case.nearest(found)
    ]
    return np.mean(inside, axis=0).ravel().tolist()


def _resolution(report: Report, contest: _Contest) -> _Curves:
    shares = {}
    for db, gaps in _GAPS.items():
        for gap in gaps:
            name = f"{gap} bins, {db} dB"
            make = partial(_group, offsets=(0, gap), snr_db=db)
            shares[name] = _shares(contest(name, make, 1000), gap / 2)
    _share_table(report, "two equal tones", shares)
    return {label: [row[label] for row in shares.values()] for label in shares[name]}


def _hard_windows(report: Report, contest: _Contest) -> float:
    def comb(rng: np.random.Generator, modes: int, snr_db: float) -> Case:
        bins = np.linspace(4, 60, modes) + rng.uniform(-0.5, 0.5, modes)
        return draw(rng, bins, snr_db, nepers=rng.uniform(0, 2, modes))

    def on_drift(rng: np.random.Generator) -> Case:
        case = _group(rng, (0,), 25)
        case.samples[:] += np.linspace(5, 15, len(case.samples))
        return case

    weak = "25 dB tone a bin from a 60 dB mode that loses 10 nepers"
    makers: dict[str, _Maker] = {
        weak: partial(_group, offsets=(0, 1), snr_db=(25, 60), nepers=(0, 10)),
        "three tones a bin apart, 30 dB": partial(_group, offsets=(0, 1, 2), snr_db=30),
        "8 modes, 25 dB": partial(comb, modes=8, snr_db=25),
        "16 modes, 25 dB": partial(comb, modes=16, snr_db=25),
        "16 modes, 40 dB": partial(comb, modes=16, snr_db=40),
        "0.7 cycles in the window, 30 dB": partial(draw, bins=(0.7,), snr_db=30),
        "1.2 cycles in the window, 30 dB": partial(draw, bins=(1.2,), snr_db=30),
        "half a bin below Nyquist, 30 dB": partial(draw, bins=(63.5,), snr_db=30),
        "25 dB tone on an offset and drift": on_drift,
    }
    shares = {name: _shares(contest(name, make, 500), 0.5) for name, make in makers.items()}
    _share_table(report, "window", shares)
    if report.full:
        report.at_least("all of 16 modes at 25 dB found", shares["16 modes, 25 dB"][_OURS], 0.8)
    return shares[weak][_OURS]


def _without_noise(report: Report, contest: _Contest) -> float:
    def fifteen(rng: np.random.Generator) -> Case:
        bins = rng.choice(np.arange(-62, 62, 2), 15, replace=False) + rng.random(15)
        nepers, snr_db = rng.uniform(0, 5, 15), rng.uniform(0, 20, 15)
        return draw(rng, bins, snr_db, nepers=nepers, is_complex=True, noisy=False)

    def three(rng: np.random.Generator) -> Case:
        return draw(rng, rng.uniform(8, 56) + np.array([0, 0.5, 1]), 0, noisy=False)

    def error(case: Case, found: np.ndarray) -> float:
        if len(found) != len(case.frequency):
            return np.inf
        return 128 * np.abs(case.nearest(found)["frequency"] - case.frequency).max()

    rows = {
        name: {label: max(map(error, *pair)) for label, pair in contest(name, make, 200).items()}
        for name, make in (("15 damped complex modes", fifteen), ("three sines", three))
    }
    report.table(
        ("worst error, bins", *rows["three sines"]),
        (
            [name, *(f"{e:.0e}" if e < 1 else "modes lost" for e in row.values())]
            for name, row in rows.items()
        ),
    )
    return max(row[_OURS] for row in rows.values())


def _share_table(report: Report, title: str, shares: dict[str, dict[str, float]]) -> None:
    report.table(
        (title, *next(iter(shares.values()))),
        ([name, *(f"{share:.0%}" for share in row.values())] for name, row in shares.items()),
    )


def _draw(detection: _Curves, errors: dict[str, list[np.ndarray]], resolution: _Curves) -> None:
    from poletrack.report.plots import COLOURS, open_figure

    colours = dict(zip((_OURS, "ESPRIT", "FFT", "harminv", "fast ESPRIT"), COLOURS, strict=False))
    gaps = _GAPS[40]
    panels = (
        ("One tone, number of modes unknown", "SNR (dB)", "found (%)", _DETECTION_DB),
        ("One tone: frequency error", "SNR (dB)", "RMS error over Cramér-Rao bound", _ERROR_DB),
        ("Two tones at 40 dB", "separation (bins)", "resolved (%)", gaps),
    )
    values = (
        {label: 100 * np.array(curve) for label, curve in detection.items()},
        {label: np.array(curve)[:, 0] for label, curve in errors.items()},
        {label: 100 * np.array(curve[: len(gaps)]) for label, curve in resolution.items()},
    )
    with open_figure(FIGURES / "accuracy.png", (11, 3.9)) as figure:
        row = figure.subplots(1, 3)
        for axes, (title, x_label, y_label, x), curves in zip(row, panels, values, strict=True):
            for label, y in curves.items():
                # hlsvdpropy and PyDMD would lie under fast ESPRIT.
                if colour := colours.get(label.partition(",")[0]):
                    width, layer = (2.4, 3) if label == _OURS else (1.2, 2)
                    axes.plot(x, y, ".-", color=colour, label=label, lw=width, zorder=layer)
            axes.set(title=title, xlabel=x_label, ylabel=y_label)
        row[0].legend(loc="lower right")
        row[1].set_ylim(0.9, 3)
        figure.legend(*row[1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
