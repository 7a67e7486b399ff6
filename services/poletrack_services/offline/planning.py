"""A second choice of window, for short recordings in which the default shows nothing."""

import numpy as np

from poletrack._settings import MAX_WINDOW, Analysis
from poletrack.files import Recording
from poletrack.stream import Batch, Cutter, Plan, solve

_CLEAR_DB = 22.0  # Noise does not reach this signal-to-noise ratio, at any usual false_alarm.


def widened(recording: Recording, plans: list[Plan]) -> list[Plan]:
    """Take each channel whole if that shows a clear mode and the default windows show none.

    A scope's screen holds a few cycles, so a default window holds one, which looks like drift.
    Nothing changes if the user has shaped the windows, or the recording is too long for one.
    """
    analysis, length = plans[0].analysis, recording.length or 0
    chosen = analysis.window or analysis.hop or analysis.band or analysis.whiten
    if chosen or not plans[0].window < length <= MAX_WINDOW:
        return plans
    whole = Analysis.checked(analysis.model_dump() | {"window": length})
    result = []
    for plan, samples in zip(plans, recording.read(), strict=True):
        wide = Plan(plan.stream, whole)
        result.append(
            wide if not _shows_mode(plan, samples) and _shows_mode(wide, samples) else plan
        )
    return result


def _shows_mode(plan: Plan, samples: np.ndarray) -> bool:
    batches = (item for item in Cutter(plan).push(samples) if isinstance(item, Batch))
    return any((solve(batch).modes["snr_db"] > _CLEAR_DB).any() for batch in batches)
