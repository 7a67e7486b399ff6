"""A recording as one window, under `joint` or `ambient`."""

from dataclasses import replace

import numpy as np

from poletrack._errors import InputError
from poletrack._settings import Analysis
from poletrack.modes import WHOLE_WINDOW
from poletrack.stream._filters import BandFilter
from poletrack.stream._joint_framer import JointFramer
from poletrack.stream._plan import BAND_LEAD, Plan, Stream, least_decimation, most_samples
from poletrack.stream._solve import physical, solve_channels
from poletrack.stream._whole import strongest
from poletrack.stream._work import Batch
from poletrack.tables import MODE


class WholeChannels:
    """The modes of `samples`, which have the shape (time, channels), at their first sample.

    Attributes
    ----------
    modes, shapes
        The `MODE` table, and a row of the channels' complex amplitudes for each mode.
    samples, rate
        What the band leaves of each channel, as rows, and at what rate.
    """

    def __init__(self, samples: np.ndarray, stream: Stream, analysis: Analysis) -> None:
        self.analysis, count = analysis, len(samples)
        decimation, shift = least_decimation(
            stream, analysis, count, most_samples(stream, analysis)
        )
        if decimation > 1:
            filtered = (BandFilter(decimation, shift, stream.is_complex).push(x) for x in samples.T)
            samples = np.column_stack(list(filtered))
        self.rate, is_complex = stream.rate / decimation, samples.dtype.kind == "c"
        whole = analysis.model_copy(update={"window": len(samples), "band": None, "joint": True})
        framer = JointFramer(Plan(replace(stream, rate=self.rate, is_complex=is_complex), whole))
        batches = [one for one in framer.push(samples) + framer.finish() if isinstance(one, Batch)]
        if not batches:
            raise InputError(
                f"every channel of {stream.name} has a gap, and a window cannot span one; "
                "choose a part with `span`, or use `track`"
            )
        batch = batches[0]
        if analysis.band:
            batch = replace(
                batch, low=analysis.band[0] / self.rate, high=analysis.band[1] / self.rate
            )
        modes, shapes = solve_channels(batch, 0, -float(BAND_LEAD * (decimation > 1)), WHOLE_WINDOW)
        chosen = strongest(modes, analysis.max_modes)
        self.samples, self.shapes = batch.samples[0], shapes[chosen]
        self.modes = physical(modes[chosen], MODE, stream, decimation, is_complex)
        self.duration = count / stream.rate
