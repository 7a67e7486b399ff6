"""Event detection: bursts, coincidences between streams, shifts of modes, leaks and silences."""

from poletrack.events._burst import Burst
from poletrack.events._coincidence import Coincidence
from poletrack.events._detector import EventDetector, PipeEvidence, Waiting, meeting_place
from poletrack.events._follower import Follower, Outcomes
from poletrack.events._leak_fit import Diagnosis
from poletrack.events._ruptures import Rupture
from poletrack.events._upgrades import upgrade_burst, upgrade_burst_finder, upgrade_watch
from poletrack.events._watch import Watch
