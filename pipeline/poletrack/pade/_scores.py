"""Run every accuracy test on some approximants, and give a verdict on the solver's accuracy."""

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
"""The title of each accuracy test, and the maximum score that passes it. The verdict is "reliable"
only if every test passes.
"""

_REPRODUCED = 1e-8
"""The maximum backward error at which the samples still count as reproduced. If a test fails, the
verdict is "sensitive" up to this error, and "approximate" above it.
"""


class Score(NamedTuple):
    """The title of an accuracy test, its worst score over all windows, and its limit for a pass."""

    title: str
    worst: float
    limit: float


def assess(results: Sequence[Approximant]) -> tuple[list[Score], str]:
    """Return the worst score of each accuracy test over the `results`, and a verdict in words."""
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
            "reliable. The poles and residues reproduce the samples, and rounding errors hardly "
            "affect their values."
        )
    if (backward := scores[0].worst) <= _REPRODUCED:
        return (
            "sensitive. The poles and residues reproduce the samples, but some poles are so "
            "close together that their individual values and residues have lost precision. A "
            "shorter `window` may help."
        )
    return (
        f"approximate. The poles and residues reproduce the samples with a relative error of "
        f"{backward:.0e}, so do not rely on components that are weaker than this error. The usual "
        "cause is a sweep, an onset or a steep filter in a signal with almost no noise. A shorter "
        "`window` may help."
    )
