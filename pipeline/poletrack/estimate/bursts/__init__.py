"""The search for weak bursts in whitened samples, by a bank of matched filters.

A *template* is the waveform of one pole: a ring-down, or a rising sweep. A *peak* is a template's
best match within one window length. A *trigger* is the loudest peak within a few window lengths,
together with the peaks that match nearly as well. An *energy* is the square of a matched filter's
SNR, and equals twice the log likelihood ratio.

`BurstSearch` turns a stream into triggers. `best_match` and `chance_rate` compare the triggers of
several streams, and `describe` measures the signal that they have in common.
"""

from poletrack.estimate.bursts._coherence import best_match, chance_rate, share_a_template
from poletrack.estimate.bursts._describe import Portrait, describe, extent, refined
from poletrack.estimate.bursts._search import LAG, REACH, BurstSearch, Whitening
from poletrack.estimate.bursts._trigger import PEAK, Trigger
