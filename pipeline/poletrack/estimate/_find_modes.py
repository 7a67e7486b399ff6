"""`find_modes` and `classify_poles`, which analyse a short recording as a single window."""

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
    """Find the damped oscillations (modes) in a short recording, fitted as a single window.

    Parameters
    ----------
    samples
        From 16 to 16,384 finite samples, real or complex. A narrow `band` allows more.
    rate
        The sample rate in Hz. If it is left at 1, a `Signal` or a gwpy series supplies its own.
    false_alarm
        The probability of finding any mode in a window of pure white noise. In a single window,
        coloured noise can be mistaken for modes. `analyze` avoids that by learning the noise
        spectrum from a longer recording.
    max_modes
        The maximum number of modes to report. The modes with the highest `snr_db` are kept.
    band
        Report only modes from ``band[0]`` to ``band[1]`` Hz. A recording of more than 16,384
        samples is first filtered to this band and decimated.
    method
        ``"search"`` adds modes one spectral peak at a time, and switches to the Padé method if
        the spectrum is dense with lines. ``"pade"`` always computes all poles of the window's Padé
        approximant, as in Perotti and Wojtylak (2018), and selects the signal poles by the two
        tests below. It is slower, and needs modes that are about 10 dB stronger.
    min_doublet_distance, max_instability
        Reject a mode whose `doublet_distance` is below the first, or whose `instability` is above
        the second. The doublet distance runs from the pole to the approximant's nearest zero. The
        instability is how far the pole moves when the window is shortened by an eighth. Both are
        in units of 1/n, for n poles. If both thresholds are set under ``"pade"``, they alone
        select the modes, and `false_alarm` does not.

    Warns
    -----
    IncompleteFitWarning
        If the residual of the fit is not white noise. Modes may then be missing or inaccurate, and
        the reported standard deviations are increased.

    Returns
    -------
    numpy.ndarray
        A structured array with a row for each mode, by rising frequency. A mode is
        ``amplitude * exp(-damping*t) * cos(2*pi*frequency*t + pi*chirp_rate*t**2 + phase)``, with
        t in seconds from the first sample. For complex samples, ``exp(1j*...)`` replaces the cosine
        in this formula.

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
    """List every pole of a window's Padé approximant, and say why it counts as signal or noise.

    Parameters
    ----------
    samples, rate, false_alarm
        As for `find_modes`.

    Returns
    -------
    numpy.ndarray
        A structured array with a row for each pole, by rising frequency, before any least-squares
        refinement. The columns are `pole`, `frequency`, `damping`, `amplitude` (the maximum within
        the window), `doublet_distance` and `instability` (see `find_modes`), `is_signal` and
        `reason`. A mode in real samples is a conjugate pair of poles, and both count as signal.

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
    """Check the samples of one channel, and fit them as a single window.

    If `rate` is 1, the default, a one-channel `Signal` or a gwpy series supplies its own rate.
    """
    rate = as_rate(rate)
    own = getattr(samples, "sample_rate", None)
    if isinstance(samples, Signal) and len(samples.names) == 1:
        samples, own = samples.samples[:, 0], samples.rate
    samples, rate = as_samples(samples), as_rate(own) if own is not None and rate == 1 else rate
    return WholeWindow(samples, Stream("", rate, 0.0, samples.dtype.kind == "c"), analysis)


def _checked(false_alarm: object, method: object, *optional: object) -> Analysis:
    """Validate the arguments of `find_modes`, and return them as `Analysis` settings.

    Validation takes as long as a short fit, so the result is cached if no optional setting is
    given.
    """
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
