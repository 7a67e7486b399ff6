"""The conversion of a `DenseFit` into table rows, with one sample as the unit of time."""

import numpy as np

from poletrack.estimate.dense._equations import norms
from poletrack.estimate.dense._fit import DenseFit
from poletrack.estimate.search import (
    DRIFT,
    GLITCH,
    LOCAL_BINS,
    MAX_DAMPING,
    OSCILLATION,
    SAMPLE_MODE,
    WEAK_MODE_ERROR,
)


def rows_of(
    fit: DenseFit, at: float, unit: float, is_real: bool, is_incomplete: bool
) -> np.ndarray:
    """Return a `SAMPLE_MODE` row for each mode, at the sample index `at`, by rising frequency.

    `unit` is the factor that the fitted samples were divided by. A mode in real-valued samples is
    represented by its pole of positive frequency. If `is_incomplete` says that the fit missed part
    of the signal, the variances are multiplied by `LOCAL_BINS`, because the residual in that many
    bins round a mode may all bias it the same way.

    A mode in real samples is marked as drift unless it is clearly above half a cycle per window and
    has a damping ratio below about 0.9. A mode that dies within a sample or two is marked as a
    glitch.
    """
    modes, count = fit.modes, len(fit.residual.samples)
    s = modes["exponent"]
    snr = np.maximum(fit.energies() / modes["noise"], 1e-30)
    # Half of a complex variance falls to the damping, and half to the angular frequency.
    variance = modes["variance"] * modes["noise"] / 2
    variance *= (1 + WEAK_MODE_ERROR / np.maximum(2 * snr, 10)) * (
        LOCAL_BINS if is_incomplete else 1
    )
    std = np.minimum(np.sqrt(variance), np.pi)
    origins = np.where(abs(np.exp(s)) > 1, count - 1, 0)
    angle = np.angle(np.exp(1j * s.imag))
    is_single = np.pi - abs(angle) < std + 1e-9  # A pole at Nyquist is its own mirror image.
    poles_in_mode = np.where(is_single, 1, 2) if is_real else 1
    if is_real:
        angle = np.where(is_single, np.pi, angle)

    rows = np.zeros(len(modes), SAMPLE_MODE)
    rows["stop"] = count
    rows["frequency"], rows["frequency_std"] = angle / (2 * np.pi), std / (2 * np.pi)
    rows["damping"], rows["damping_std"] = 0.0 - s.real, std
    # No chirp rate is fitted. Report the rate that could go undetected within the mode's duration.
    duration = np.minimum(norms(s, count), count / np.sqrt(12))
    rows["chirp_rate_std"] = std / (np.pi * 0.9 * duration)
    growth = np.exp(np.minimum(s.real * (at - origins), 30.0))
    rows["amplitude"] = poles_in_mode * abs(modes["amplitude"]) * growth * unit
    turns = s.imag * -origins + angle * at
    rows["phase"] = np.angle(modes["amplitude"] * np.exp(1j * turns))
    rows["snr_db"] = 10 * np.log10(poles_in_mode * snr)
    rows["doublet_distance"] = fit.candidates.doublet_distance[modes["candidate"]]
    rows["instability"] = fit.candidates.instability[modes["candidate"]]

    slowest = np.maximum(np.pi / count, abs(s.real) / 2) + np.minimum(3 * std, np.pi / 2)
    is_drift = is_real & (abs(angle) < slowest)
    rows["kind"] = np.select([abs(s.real) >= MAX_DAMPING, is_drift], [GLITCH, DRIFT], OSCILLATION)
    if is_real:
        rows = rows[angle > -std]
        rows["frequency"] = abs(rows["frequency"])
    return rows[rows["frequency"].argsort(kind="stable")]
