"""Ambient modes beside pyOMA2's SSI-cov, the low-damping alarm, and joint ring-downs.

SSI-cov is told the frequencies. It is run up to order 20 with 30 block rows, and each mode is the
nearest pole at twice the true number of modes. With --data, the real structures are analysed too.
"""

import logging
import time
from functools import partial
from importlib.util import find_spec
from itertools import product

import numpy as np
from scipy import signal

import poletrack
from benchmarks._report import Report
from benchmarks._structures import Structure, close_pair, frame, mac, stirred, swinging_grid
from benchmarks._weather import knocked

SLOW = True

_RATE, _SECONDS = 20.0, 900.0
_BLOCK_ROWS, _ORDER = 30, 20


def run(report: Report) -> None:
    if find_spec("pyoma2") is None:
        print("Skipping SSI-cov: install pyOMA-2.\n")
    else:
        _structures(report)
    _noise(report)
    _knocks(report)
    _alarm(report)
    _ring_downs(report)
    if report.data:
        _recordings(report)


def _ours(samples: np.ndarray, rate: float, **settings: object) -> poletrack.Result:
    return poletrack.track(samples, rate, ambient=True, joint=True, **settings)


def _ssi_cov(samples: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The damping ratios."""
    from pyoma2.functions import ssi

    logging.getLogger("pyoma2").setLevel(logging.ERROR)
    ssi.trange, ssi.tqdm = (lambda *bounds, **_: range(*bounds)), (lambda steps, **_: steps)
    hankel = ssi.build_hank(samples.T, samples.T, _BLOCK_ROWS, "cov")[0]
    matrices = ssi.SSI_fast(hankel, _BLOCK_ROWS, _ORDER)[:3]
    found, ratios, *_ = ssi.SSI_poles(*matrices, _ORDER, 1 / _RATE, xi_max=0.3)
    order = 2 * len(frequencies)
    return ratios[np.nanargmin(abs(found[:, order, None] - frequencies), axis=0), order]


def _structures(report: Report) -> None:
    cases = {
        "frame, accelerations": (frame(), {}),
        "frame, displacements": (frame(), {"accelerations": False}),
        "frame, one force": (frame(), {"coherence": 1.0}),
        "pair 2% apart": (close_pair(), {}),
        "pair, coherence 0.6": (close_pair(), {"coherence": 0.6}),
        "pair, one force": (close_pair(), {"coherence": 1.0}),
    }
    scores = {name: _score(report, name, *case) for name, case in cases.items()}
    shares = ("all found", "false mode", "error", "SSI-cov's", "bias", "covered")
    report.table(
        ("structure", *shares, "least mean MAC", "ms", "SSI-cov's ms"),
        (
            [name, *(f"{s[key]:.1%}" for key in shares), f"{s['mac']:.3f}", s["ms"], s["their ms"]]
            for name, s in scores.items()
        ),
    )
    if report.full:
        one, pair = scores["frame, accelerations"], scores["pair 2% apart"]
        report.at_most("frame: error over SSI-cov's", one["error"] / one["SSI-cov's"], 1.15)
        report.at_most("frame: bias", abs(one["bias"]), 0.03)
        report.at_least("frame: coverage", one["covered"], 0.9)
        report.at_least("frame: MAC", one["mac"], 0.99)
        report.at_most("frame: runs with a false mode", one["false mode"], 0.1)
        report.at_most("frame: time over SSI-cov's", one["ms"] / one["their ms"], 1.0)
        report.at_least("pair: both found", pair["all found"], 0.9)
        report.at_most("pair: error over SSI-cov's", pair["error"] / pair["SSI-cov's"], 1.5)
        print()


def _score(report: Report, name: str, structure: Structure, options: dict) -> dict[str, float]:
    rng, runs, count = report.generator(name), report.trials(100), len(structure.frequencies)
    errors, stds, macs = np.full((3, runs, count), np.nan)
    theirs, extra, seconds = np.empty((runs, count)), np.empty(runs), np.empty((runs, 2))
    for k in range(runs):
        samples = stirred(rng, structure, _SECONDS, _RATE, **options)
        start = time.process_time()
        result = _ours(samples, _RATE)
        middle = time.process_time()
        theirs[k] = _ssi_cov(samples, structure.frequencies) / structure.ratios - 1
        seconds[k] = middle - start, time.process_time() - middle
        free = list(range(len(result.rows)))
        for j, (frequency, ratio) in enumerate(zip(*structure[:2], strict=True)):
            apart = abs(result.rows["frequency"][free] / frequency - 1)
            if apart.min(initial=1) < ratio:
                row = result.rows[i := free.pop(apart.argmin())]
                errors[k, j] = row["damping_ratio"] / ratio - 1
                stds[k, j] = row["damping_std"] / (2 * np.pi * frequency * ratio)
                macs[k, j] = mac(result.shapes[i], structure.shapes[:, j])
        extra[k] = bool(free)
    is_found = np.isfinite(errors)
    return {
        "all found": is_found.all(axis=1).mean(),
        "false mode": extra.mean(),
        "error": np.sqrt(np.nanmean(errors**2)),
        "SSI-cov's": np.sqrt(np.mean(theirs**2)),
        "bias": np.nanmean(errors),
        "covered": np.mean((abs(errors) < 1.96 * stds)[is_found]),
        "mac": np.nanmean(macs, axis=0).min(),
        "ms": 1e3 * float(np.median(seconds[:, 0])),
        "their ms": 1e3 * float(np.median(seconds[:, 1])),
    }


def _noise(report: Report) -> None:
    """Windows of 6,000 samples that do not overlap, at the default `false_alarm` of 1%."""
    rng, windows, length = report.generator("ambient noise"), report.trials(500), 6000
    colours = {
        "white": lambda white: white,
        "red, pole at 0.95": partial(signal.lfilter, [1], [1, -0.95], axis=0),
        "random walk": partial(np.cumsum, axis=0),
        "low-passed, 8th order": partial(
            signal.sosfilt, signal.butter(8, 0.3, output="sos"), axis=0
        ),
        "a gust in each window": lambda white: (
            white * np.where(np.arange(len(white)) % length // 100 == 20, 25, 1)[:, None]
        ),
    }
    shares = {}
    for name, colour in colours.items():
        for channels in (1, 5):
            samples = colour(rng.standard_normal((windows * length, channels)))
            samples += 1e-4 * rng.standard_normal(samples.shape)
            rows = _ours(samples, 1.0, window=length, hop=length).rows
            shares[name, channels] = len(np.unique(rows["time"])) / windows
    report.table(
        ("windows with a mode", "one channel", "five channels"),
        ([name, f"{shares[name, 1]:.1%}", f"{shares[name, 5]:.1%}"] for name in colours),
    )
    if report.full:
        report.at_most("noise of any kind: windows with a mode", max(shares.values()), 0.03)
        print()


def _knocks(report: Report) -> None:
    """Ten minutes of a mode at 4 Hz and 2%, with one knock or gust."""
    rng, runs, lines = report.generator("knocks"), report.trials(200), []
    for energy, length in (0, 1), (3, 1), (10, 1), (10, 20), (10, 600):
        samples = np.concatenate([knocked(rng, energy, length) for _ in range(runs)])
        rows = _ours(samples, _RATE, window="10min", hop="10min").rows
        rows = rows[(abs(rows["frequency"] - 4) < 0.08) & (rows["damping"] > 0)]
        found, truths = len(set(rows["time"])) / runs, {"frequency": 4, "damping": 0.16 * np.pi}
        covered = [np.mean(abs(rows[k] - x) < 1.96 * rows[f"{k}_std"]) for k, x in truths.items()]
        lines.append([energy, length / _RATE, *(f"{x:.0%}" for x in (found, *covered))])
        if report.full and length == 1:
            report.at_least(f"a knock of {energy}: found", found, 0.9)
            report.at_least(f"a knock of {energy}: covered", float(min(covered)), 0.85)
    print()
    header = ("energy over the wind's", "lasts, s", "found", "frequency covered", "damping covered")
    report.table(header, lines)


def _alarm(report: Report) -> None:
    """A mode at 0.3 Hz falls from 10% to 2% between minutes 30 and 50, and crosses 5% at 42.5."""
    rng, rate, runs = report.generator("alarm"), 10.0, report.trials(40)
    watch = partial(_ours, rate=rate, window="10min", shift={"least_damping_ratio": 0.05})
    ratios = np.interp(np.arange(80 * 60 * rate) / (60 * rate), (30, 50), (0.1, 0.02))
    alarms = [watch(swinging_grid(rng, ratios, rate)).events["time"] for _ in range(runs)]
    # An event has the time of its window's centre, and is known half a window later.
    delays = np.array([times[0] / 60 + 5 - 42.5 if len(times) else np.inf for times in alarms])
    once = sum(len(times) == 1 for times in alarms)
    hours = report.trials(100)
    steady = watch(swinging_grid(rng, np.full(int(hours * 3600 * rate), 0.1), rate)).events
    report.table(
        ("falls", "with one alarm", "median delay, min", "longest", "within 12 min"),
        [[runs, once, np.median(delays), delays.max(), f"{np.mean(delays <= 12):.0%}"]],
    )
    report.table(("steady hours", "alarms"), [[hours, len(steady)]])
    report.at_most("median delay of the alarm, minutes", np.median(delays), 12)
    report.at_most("alarms in the steady hours", len(steady), 0)
    print()


def _ring_downs(report: Report) -> None:
    """The frame, struck at the top, for 10 s, with the same noise in every channel.

    A mode is the strongest row within 2% of its frequency, in each stream that has one.
    """
    rng, structure, time = report.generator("ring-downs"), frame(), np.arange(512) / 50
    poles = 2 * np.pi * structure.frequencies * (1j - structure.ratios)
    clean = (np.exp(np.outer(time, poles)).imag * structure.shapes[-1]) @ structure.shapes.T
    errors: dict[bool, list[float]] = {False: [], True: []}
    for _ in range(report.trials(100)):
        samples = clean + 0.01 * rng.standard_normal(clean.shape)
        for joint, found in errors.items():
            rows = poletrack.track(samples, 50, window=len(time), joint=joint).rows
            for stream, pole in product(set(rows["stream"]), poles):
                is_near = abs(2 * np.pi * rows["frequency"] / pole.imag - 1) < 0.02
                if len(near := rows[is_near & (rows["stream"] == stream)]):
                    found.append(near["damping"][near["snr_db"].argmax()] / -pole.real - 1)
    single, joint = (float(np.sqrt(np.mean(np.square(found)))) for found in errors.values())
    report.table(
        ("error of damping: single channels", "joint"), [[f"{single:.1%}", f"{joint:.1%}"]]
    )
    report.at_most("joint error over that of single channels", joint / single, 0.5)
    print()


def _recordings(report: Report) -> None:
    assert report.data
    lines = []
    for name, rate, band in (
        ("palisaden_first800s.npy", 100, (1, 4)),
        ("owt_parked.csv", None, (0.2, 1.4)),
        ("slab.csv", None, (5, 40)),
    ):
        for row in _ours(next(report.data.glob(f"*/{name}")), rate, band=band).rows:
            std = 100 * row["damping_std"] / (2 * np.pi * row["frequency"])
            lines.append(
                [name, f"{row['frequency']:.3f}", f"{100 * row['damping_ratio']:.2f} ± {std:.2f}"]
            )
    report.table(("recording", "frequency, Hz", "damping ratio, %"), lines)
