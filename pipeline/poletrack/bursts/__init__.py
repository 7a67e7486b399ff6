"""The search for weak bursts in whitened samples, by the likelihood of one pole.

`Search` turns a stream into triggers. `best_match` and `chance_rate` compare those of several
streams, and `describe` measures what they have in common. Energies are squares of a matched
filter's SNR, which is twice the log likelihood ratio.
"""

from poletrack.bursts._coherence import Match, Ranking, best_match, chance_rate, share_a_template
from poletrack.bursts._describe import Portrait, describe, extent, refined
from poletrack.bursts._search import LAG, MOST_LENGTH, REACH, Search, Whitening
from poletrack.bursts._trigger import Trigger

__all__ = [
    "LAG",
    "MOST_LENGTH",
    "REACH",
    "Match",
    "Portrait",
    "Ranking",
    "Search",
    "Trigger",
    "Whitening",
    "best_match",
    "chance_rate",
    "describe",
    "extent",
    "refined",
    "share_a_template",
]
