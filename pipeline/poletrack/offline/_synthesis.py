"""The chosen tracks of a run, ready to be turned into samples."""

from collections.abc import Collection, Sequence

import numpy as np

from poletrack._errors import InputError, SettingsError
from poletrack.stream import Plan, Synthesis


def syntheses(
    plans: Sequence[Plan],
    rows: np.ndarray,
    shapes: np.ndarray | None,
    tracks: Collection[int] | None,
) -> list[Synthesis]:
    """One for each channel of each stream, from its `rows` in those `tracks`, or in all."""
    refuse_ambient(plans)
    if unknown := [
        number for number in (() if tracks is None else tracks) if number not in rows["track"]
    ]:
        raise InputError(f"there is no track {unknown[0]}; `track` with these options lists them")
    found = []
    for plan in plans:
        own = rows["stream"] == plan.stream.name
        own &= True if tracks is None else np.isin(rows["track"], list(tracks))
        columns = [None] if shapes is None else shapes[own, : plan.stream.width].T
        found += [Synthesis(plan, rows[own], column) for column in columns]
    return found


def refuse_ambient(plans: Sequence[Plan]) -> None:
    if any(plan.analysis.ambient for plan in plans):
        raise SettingsError("an ambient mode has no phase to make samples from: drop `ambient`")
