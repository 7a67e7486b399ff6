"""The functions that users call on one window."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from poletrack import pade
from poletrack._errors import InputError
from poletrack._samples import as_rate, as_samples, first_not_finite
from poletrack._settings import MAX_WINDOW, MIN_WINDOW, Analysis
from poletrack._tables import MODE
from poletrack.modes._describe import DRIFT, GLITCH, OSCILLATION, put_physical
from poletrack.modes._window import Examined, examine

POLE = np.dtype(
    [
        ("pole", "<c16"),
        ("frequency", "<f8"),
        ("damping", "<f8"),
        ("amplitude", "<f8"),
        ("doublet_distance", "<f8"),
        ("instability", "<f8"),
        ("is_signal", "?"),
        ("reason", "U48"),
    ]
)

_DOUBLET, _STABLE = 1.0, 0.5
"""In wording its reason, the tests' values below which a pole is called a doublet, and stable."""

_FITTED = {
    OSCILLATION: "significant",
    DRIFT: "drift: too slow or damped to oscillate",
    GLITCH: "glitch: gone within a sample or two",
}


def find_modes(
    samples: ArrayLike,
    rate: float = 1.0,
    *,
    false_alarm: float = 0.01,
    max_modes: int | None = None,
) -> np.ndarray:
    """Find the oscillations in one window.

    Parameters
    ----------
    samples
        From 16 to 16,384 finite samples, real or complex.
    rate
        Samples a second.
    false_alarm
        The chance that a window of white noise yields any mode. One window cannot tell the colour
        of its noise from its modes; `analyze` learns that from the stream.
    max_modes
        Report only so many modes, those of the highest `snr_db`.

    Returns
    -------
    A structured array with a row for each mode, by rising frequency. A mode is
    ``amplitude * exp(-damping*t) * cos(2*pi*frequency*t + pi*chirp_rate*t**2 + phase)``, with t
    in seconds from the first sample, and ``exp(1j*...)`` for the cosine in complex samples.
    """
    rate = as_rate(rate)
    modes = _examined(as_samples(samples), false_alarm).modes
    modes = modes[modes["kind"] == OSCILLATION]
    if max_modes is not None:
        modes = strongest(modes, Analysis.checked({"max_modes": max_modes}).max_modes or 0)
    table = np.zeros(len(modes), MODE)
    put_physical(table, modes, rate)
    return table


def classify_poles(
    samples: ArrayLike, rate: float = 1.0, *, false_alarm: float = 0.01
) -> np.ndarray:
    """List every Padé pole of one window, with its two tests and why it was kept or rejected.

    The arguments are those of `find_modes`. The rows hold the poles as they were before
    refinement, by rising frequency: `pole`, `frequency`, `damping`, `amplitude` (its largest in
    the window), `doublet_distance`, `instability`, `is_signal` and `reason`. A real mode is a
    conjugate pair of poles, and both are marked.
    """
    rate = as_rate(rate)
    samples = as_samples(samples)
    modes = _examined(samples, false_alarm).modes
    is_complex = samples.dtype.kind == "c"
    peak = float(np.abs(samples.view(np.float64)).max()) or 1.0
    scaled = samples / peak - (0 if is_complex else (samples / peak).mean())
    swing = float(np.abs(scaled).max()) or 1.0
    solved = pade.solve_window(scaled / swing)
    poles = solved.poles
    table = np.zeros(len(poles), POLE)
    table["pole"] = poles
    table["frequency"] = np.angle(poles) / (2 * np.pi) * rate
    table["damping"] = -np.log(np.maximum(np.abs(poles), 1e-300)) * rate
    table["amplitude"] = np.abs(solved.amplitudes) * swing * peak
    distance, instability = pade.pole_tests(solved, np.arange(len(poles)))
    table["doublet_distance"], table["instability"] = distance, instability
    table["reason"] = np.select(
        [
            (distance < _DOUBLET) & (instability > _STABLE),
            instability > _STABLE,
            distance < _DOUBLET,
        ],
        ["an unstable doublet", "unstable", "a doublet"],
        "stable",
    )
    table["reason"] = np.char.add(table["reason"], ", and not significant")
    origins = np.empty(len(modes) if len(poles) else 0, np.int64)
    refined = np.exp(2j * np.pi * modes["frequency"] - modes["damping"])
    pade.match_poles(poles, refined[: len(origins)], origins)
    for origin, kind in zip(origins, modes["kind"], strict=False):
        mirror = origin if is_complex else np.abs(poles - poles[origin].conj()).argmin()
        table["is_signal"][[origin, mirror]] = kind == OSCILLATION
        table["reason"][[origin, mirror]] = _FITTED[kind]
    return table[table["frequency"].argsort()]


def fitted(samples: ArrayLike, rate: float = 1.0, false_alarm: float = 0.01) -> np.ndarray:
    """Return the samples of the model that `find_modes` fits, with its offset and drift."""
    samples = as_samples(samples)
    residual = _examined(samples, false_alarm).residual
    return samples - (residual if samples.dtype.kind == "c" else residual.real)


def strongest(modes: np.ndarray, most: int) -> np.ndarray:
    """The `most` modes of the highest `snr_db` in each window, in the order that they had."""
    order = np.lexsort((-modes["snr_db"], modes["window"]))
    rank = np.arange(len(modes)) - modes["window"].searchsorted(modes["window"])
    return modes[np.sort(order[rank < most])]


def _examined(array: np.ndarray, false_alarm: float) -> Examined:
    if len(array) < MIN_WINDOW:
        raise InputError(f"{len(array)} samples are too few: a window needs at least {MIN_WINDOW}")
    if len(array) > MAX_WINDOW:
        raise InputError(
            f"{len(array):,} samples are too many for one window, which holds at most "
            f"{MAX_WINDOW:,}: pass a part of them, or follow them in sliding windows with analyze"
        )
    if bad := first_not_finite(array):
        raise InputError(
            f"sample {bad}, but a window must be finite: "
            "pass a part without it, or use analyze, which treats it as a gap"
        )
    check = _checked if isinstance(false_alarm, float) else _checked.__wrapped__
    return examine(array[None], 0.0, check(false_alarm))


@lru_cache(maxsize=16)
def _checked(false_alarm: float) -> float:
    return Analysis.checked({"false_alarm": false_alarm}).false_alarm
