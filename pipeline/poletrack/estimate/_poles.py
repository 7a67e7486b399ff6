"""One window, fitted once: its modes, the class of each of its poles, and its model."""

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
"""In wording its reason, the tests' values below which a pole is called a doublet, and stable."""

_FITTED = {
    OSCILLATION: "significant",
    DRIFT: "drift: too slow or damped to oscillate",
    REJECTED: "significant, but beyond the threshold of a test",
    GLITCH: "glitch: gone within a sample or two",
}


class WindowFit:
    """The fit of finite float64 or complex128 `samples`, with its values at the sample `at`."""

    def __init__(self, samples: np.ndarray, criteria: Criteria, at: float = 0.0) -> None:
        self.samples = samples
        self._components, outcomes, self._residual, _ = estimate(samples[None], at, criteria)
        self.is_incomplete, self._is_dense = (
            bool(outcomes["is_incomplete"][0]),
            outcomes["is_dense"][0],
        )

    @property
    def modes(self) -> np.ndarray:
        """The `SAMPLE_MODE` of each oscillation."""
        return self._components[self._components["kind"] == OSCILLATION]

    @property
    def model(self) -> np.ndarray:
        """The samples of all that was fitted, with offset and drift."""
        is_complex = self.samples.dtype.kind == "c"
        return self.samples - (self._residual if is_complex else self._residual.real)

    @property
    def zeros(self) -> np.ndarray:
        """Those of the approximant whose `poles` are listed."""
        return pade.zeros_with_constant(self._solved[0], 0)

    @cached_property
    def _solved(self) -> tuple[pade.Window, float]:
        """J_n's solution of the whole window, as the rows' tests saw it, and its unit."""
        values, unit, _ = scaled(self.samples, detrend=self._is_dense)
        return pade.solve_window(values), unit

    def poles(self, rate: float) -> np.ndarray:
        """The `POLE` table of the whole window, by rising frequency."""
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
