"""The chosen tracks of a run, ready to be turned into samples."""

from collections.abc import Collection, Sequence

import numpy as np

from poletrack._errors import InputError
from poletrack.stream import Plan, Synthesis


def syntheses(
    plans: Sequence[Plan], rows: np.ndarray, tracks: Collection[int] | None
) -> list[Synthesis]:
    """One for each stream, from its `rows` in those `tracks`, or in all."""
    if tracks is not None:
        if unknown := [number for number in tracks if number not in rows["track"]]:
            raise InputError(
                f"there is no track {unknown[0]}; `track` with these options lists them"
            )
        rows = rows[np.isin(rows["track"], list(tracks))]
    return [Synthesis(plan, rows[rows["stream"] == plan.stream.name]) for plan in plans]
