"""One window of several channels, whose modes share their poles and differ in their shapes."""

from poletrack.joint._fit import JointFit, Window
from poletrack.joint._search import find_joint_modes, mac

__all__ = ["JointFit", "Window", "find_joint_modes", "mac"]
