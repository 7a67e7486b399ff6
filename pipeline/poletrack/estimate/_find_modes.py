"""A short recording, taken as one window: `find_modes` and `classify_poles`."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poletrack.core import IncompleteFitWarning, Signal, as_rate, as_samples
from poletrack.core.settings import Analysis, Stream
from poletrack.estimate._window import INCOMPLETE_WINDOW, WholeWindow


def find_modes(
    samples: ArrayLike,
    rate: float = 1.0,
    *,
    false_alarm: float = 0.01,
    max_modes: int | None = None,
    band: tuple[float, float] | None = None,
    method: str = "search",
    min_doublet_distance: float | None = None,
    max_instability: float | None = None,
) -> np.ndarray:
    """Find the oscillations in one window.

    Parameters
    ----------
    samples
        From 16 to 16,384 finite samples, real or complex, or more under a narrow `band`.
    rate
        Samples a second. By default 1, or that of a `Signal` or a gwpy series.
    false_alarm
        The chance that a window of white noise yields any mode. One window cannot tell the colour
        of its noise from its modes; `analyze` learns that from the stream.
    max_modes
        Report only so many modes, those of the highest `snr_db`.
    band
        Report only modes from ``band[0]`` to ``band[1]`` Hz, and decimate more than 16,384 samples.
    method
        ``"search"`` adds modes peak by peak, and turns to J_n by itself if the spectrum is dense.
        With ``"pade"``, J_n always solves the whole window, and the paper's two tests pick the
        signal poles. That is slower, and needs modes about 10 dB stronger.
    min_doublet_distance, max_instability
        Reject a mode whose column of that name is beyond this. If both are set under ``"pade"``,
        they alone decide, and `false_alarm` does not.

    Warns
    -----
    IncompleteFitWarning
        If more than white noise is left. The standard deviations are then widened.

    Returns
    -------
    numpy.ndarray
        A structured array with a row for each mode, by rising frequency. A mode is
        ``amplitude * exp(-damping*t) * cos(2*pi*frequency*t + pi*chirp_rate*t**2 + phase)``, with
        t in seconds from the first sample, and ``exp(1j*...)`` for the cosine in complex samples.

    Examples
    --------
    Two modes, less than half an FFT bin apart:

    >>> t = np.arange(200) / 1000
    >>> samples = np.cos(2 * np.pi * 100 * t) + np.exp(-8 * t) * np.sin(2 * np.pi * 102 * t)
    >>> poletrack.find_modes(samples, 1000)["frequency"].round(3)
    array([100., 102.])
    """
    analysis = _checked(false_alarm, method, max_modes, band, min_doublet_distance, max_instability)
    window = _one_channel(samples, rate, analysis)
    if window.is_incomplete:
        warnings.warn(INCOMPLETE_WINDOW, IncompleteFitWarning, stacklevel=2)
    return window.modes


def classify_poles(
    samples: ArrayLike, rate: float = 1.0, *, false_alarm: float = 0.01
) -> np.ndarray:
    """List every Padé pole of one window, with its two tests and why it was kept or rejected.

    Parameters
    ----------
    samples, rate, false_alarm
        As for `find_modes`.

    Returns
    -------
    numpy.ndarray
        The poles as they were before refinement, by rising frequency: `pole`, `frequency`,
        `damping`, `amplitude` (its largest in the window), `doublet_distance`, `instability`,
        `is_signal` and `reason`. A real mode is a conjugate pair of poles, and both are marked.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(0, 0.01, 64)
    >>> poles = poletrack.classify_poles(np.cos(2 * np.pi * np.arange(64) / 5) + noise, 100)
    >>> poles["frequency"][poles["is_signal"]].round()
    array([-20.,  20.])
    """
    analysis = _checked(false_alarm, "search")
    return _one_channel(samples, rate, analysis).poles


def _one_channel(samples: Any, rate: float, analysis: Analysis) -> WholeWindow:
    """A `Signal` of one channel, or a series of gwpy's, has its own default for the rate."""
    rate = as_rate(rate)
    own = getattr(samples, "sample_rate", None)
    if isinstance(samples, Signal) and len(samples.names) == 1:
        samples, own = samples.samples[:, 0], samples.rate
    samples, rate = as_samples(samples), as_rate(own) if own is not None and rate == 1 else rate
    return WholeWindow(samples, Stream("", rate, 0.0, samples.dtype.kind == "c"), analysis)


def _checked(false_alarm: object, method: object, *optional: object) -> Analysis:
    """Checking costs as much as a short fit, so the usual cases are remembered."""
    if (
        isinstance(false_alarm, float)
        and isinstance(method, str)
        and all(x is None for x in optional)
    ):
        return _plain(false_alarm, method)
    names = "max_modes", "band", "min_doublet_distance", "max_instability"
    given = dict(zip(names, optional, strict=False))
    return Analysis.checked({"false_alarm": false_alarm, "method": method} | given)


@lru_cache(maxsize=16)
def _plain(false_alarm: float, method: str) -> Analysis:
    return Analysis.checked({"false_alarm": false_alarm, "method": method})
