"""One window of several channels, whose modes share their poles and differ in their shapes."""

from poletrack.estimate.joint._fit import JointFit, JointWindow
from poletrack.estimate.joint._search import find_joint_modes, mac
