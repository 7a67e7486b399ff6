"""The processing of samples before they are cut into windows.

It covers filling holes, filtering, learning the noise background, and detecting silences and sudden
falls of pressure.
"""

from poletrack.stream.conditioning._background import (
    LEAST_PAST,
    MEMORY,
    Steadiness,
    learn_background,
)
from poletrack.stream.conditioning._buffer import Buffer
from poletrack.stream.conditioning._calls import call_power
from poletrack.stream.conditioning._filters import BandFilter, WhiteningFilter
from poletrack.stream.conditioning._fronts import Front, FrontFinder
from poletrack.stream.conditioning._holes import Filler, Silencer, are_finite, longest_hole
from poletrack.stream.conditioning._liveness import NO_SAMPLES, Liveness, Silence
