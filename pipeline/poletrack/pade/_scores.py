"""All the paper's error tests on some windows, and what they say of the solver's accuracy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poletrack.pade._approximant import Approximant
from poletrack.pade._error_tests import euler_jacobi_error, forward_errors, outer_residue_ratio

_TESTS = {
    "backward error": 1e-10,
    "forward error of poles": 1e-6,
    "forward error of residues": 1e-6,
    "Euler-Jacobi sum": 1e-8,
    "outer residues over their bound": 1e3,
}
"""Each test's title and limit."""

_REPRODUCED = 1e-8
"""Between this backward error and its limit, the solver has had to choose among many fits."""


class Score(NamedTuple):
    title: str
    worst: float
    limit: float


def assess(results: Sequence[Approximant]) -> tuple[list[Score], str]:
    """The worst score of each test, and a verdict."""
    worst = np.max([_errors(result) for result in results], axis=0)
    scores = [
        Score(title, x, limit) for (title, limit), x in zip(_TESTS.items(), worst, strict=True)
    ]
    if not any(result.samples.any() for result in results):
        return scores, "nothing to test. Every sample tested is zero."
    return scores, _verdict(scores)


def _errors(result: Approximant) -> tuple[float, ...]:
    forward = forward_errors(result.samples)
    return result.backward_error, *forward, euler_jacobi_error(result), outer_residue_ratio(result)


def _verdict(scores: list[Score]) -> str:
    if all(score.worst <= score.limit for score in scores):
        return (
            "reliable. The poles and residues reproduce the samples, and rounding hardly moves "
            "them."
        )
    if (backward := scores[0].worst) <= _REPRODUCED:
        return (
            "sensitive. The poles and residues reproduce the samples, but some poles crowd "
            "together, and their separate values and residues have lost digits. A shorter "
            "`window` may help."
        )
    return (
        f"approximate. The poles and residues match the samples only to {backward:.0e} of "
        "their size, so do not rely on anything weaker than that. The usual cause is a sweep, "
        "an onset or a steep filter with almost no noise. A shorter `window` may help."
    )
