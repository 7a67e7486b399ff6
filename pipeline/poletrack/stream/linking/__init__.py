"""Giving each window's modes to tracks."""

from poletrack.stream.linking._assignment import assign
from poletrack.stream.linking._linker import Linked, Linker
