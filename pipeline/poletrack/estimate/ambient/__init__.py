"""Modes that random forces drive: their true damping, and their shapes across channels.

Such a mode does not decay in a window, but the window's correlations do, with the same poles. All
the work is done on the correlations' Fourier transform, the cross-periodogram, whose bins have
independent errors. Frequencies and half widths are in its bins.
"""

from poletrack.estimate.ambient._describe import find_ambient_modes
