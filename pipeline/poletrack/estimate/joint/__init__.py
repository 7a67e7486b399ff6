"""The joint fit of several channels in one window, with poles that all channels share.

Each mode has a *shape*, which is its complex amplitude in each channel.
"""

from poletrack.estimate.joint._fit import JointFit, JointWindow
from poletrack.estimate.joint._search import find_joint_modes, mac
