"""Link the modes of successive windows into tracks, each of which follows one oscillation."""

from poletrack.stream.linking._assignment import assign
from poletrack.stream.linking._linker import Linked, Linker
