"""Estimation of ambient modes, which random forces drive: their frequency, damping and shape.

An ambient mode does not decay within a window, but its correlation function does, with the same
pole. All the work is done on the Fourier transform of the correlations, the cross-periodogram,
because its bins have independent errors. The combination of steps is this project's own.

Throughout this package:

* Frequencies and half widths are in FFT bins. A pole is ``-half_width + 1j * frequency``.
* A *mixture* is a weighted sum of the channels, that is, a spatial filter.
* A *shape* is a mode's complex amplitude in each channel.
* A *site* is a peak of the spectrum at which a mode is looked for.
"""

from poletrack.estimate.ambient._describe import find_ambient_modes
