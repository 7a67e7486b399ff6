"""The fit of a single window: its modes, its fitted samples, and the class of each Padé pole."""

from functools import cached_property

import numpy as np

from poletrack import pade
from poletrack.estimate.dense import Criteria, estimate, scaled
from poletrack.estimate.search import DRIFT, GLITCH, OSCILLATION, REJECTED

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
"""A pole's `reason` calls it a doublet if its doublet distance is below the first value, and
unstable if its instability is above the second. These values affect only the wording."""

_FITTED = {
    OSCILLATION: "significant",
    DRIFT: "drift: too slow or damped to oscillate",
    REJECTED: "significant, but beyond the threshold of a test",
    GLITCH: "glitch: gone within a sample or two",
}


class WindowFit:
    """The modes fitted to one window of finite float64 or complex128 `samples`.

    Amplitudes and phases refer to the sample index `at`.
    """

    def __init__(self, samples: np.ndarray, criteria: Criteria, at: float = 0.0) -> None:
        self.samples = samples
        self._components, outcomes, self._residual, _ = estimate(samples[None], at, criteria)
        self.is_incomplete, self._is_dense = (
            bool(outcomes["is_incomplete"][0]),
            outcomes["is_dense"][0],
        )

    @property
    def modes(self) -> np.ndarray:
        """A `SAMPLE_MODE` row for each oscillation, without drift, glitches or rejected modes."""
        return self._components[self._components["kind"] == OSCILLATION]

    @property
    def model(self) -> np.ndarray:
        """The fitted samples: the sum of all fitted components, including offset and drift."""
        is_complex = self.samples.dtype.kind == "c"
        return self.samples - (self._residual if is_complex else self._residual.real)

    @property
    def zeros(self) -> np.ndarray:
        """The zeros of the window's Padé approximant, whose poles are listed by `poles`."""
        return pade.zeros_with_constant(self._solved[0], 0)

    @cached_property
    def _solved(self) -> tuple[pade.Window, float]:
        """The window's Padé approximant, and the factor that the samples were divided by.

        The samples' mean or trend is removed in the same way as when each mode's `doublet_distance`
        and `instability` were computed.
        """
        values, unit, _ = scaled(self.samples, detrend=self._is_dense)
        return pade.solve_window(values), unit

    def poles(self, rate: float) -> np.ndarray:
        """Return a `POLE` row for each Padé pole of the window, by rising frequency."""
        (solved, unit), modes = self._solved, self._components
        is_complex = self.samples.dtype.kind == "c"
        poles = solved.poles
        table = np.zeros(len(poles), POLE)
        table["pole"] = poles
        table["frequency"] = np.angle(poles) / (2 * np.pi) * rate
        table["damping"] = -np.log(np.maximum(np.abs(poles), 1e-300)) * rate
        table["amplitude"] = np.abs(solved.amplitudes) * unit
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
