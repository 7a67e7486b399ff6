"""The search for weak bursts in whitened samples, by the likelihood of one pole.

`BurstSearch` turns a stream into triggers. `best_match` and `chance_rate` compare those of several
streams, and `describe` measures what they have in common. Energies are squares of a matched
filter's SNR, which is twice the log likelihood ratio.
"""

from poletrack.estimate.bursts._coherence import best_match, chance_rate, share_a_template
from poletrack.estimate.bursts._describe import Portrait, describe, extent, refined
from poletrack.estimate.bursts._search import LAG, REACH, BurstSearch, Whitening
from poletrack.estimate.bursts._trigger import PEAK, Trigger
