"""Every constant that tunes the search for modes, and what it buys.

A bin is one FFT bin of the window. Penalties are in nats of log likelihood.
"""

MAX_MODES = 64
"""The most modes in a window. It bounds memory. A short window gets one for six real numbers."""

EFFORT, EFFORT_A_MODE = 12_000, 60
"""The passes over the samples after which a window gets no further modes. That bounds its time, and
is counted, not timed, so that rows do not depend on the machine. A stream has to keep up, so there a
window earns its passes by the modes that it finds."""

GATE = 0.65
"""A peak is fitted if it promises this share of the threshold. A mode of any damping shows at least
as much of its energy in one of the periodograms, so a lower gate only fits more noise."""

SUB_BAND = 16
"""The bins round a peak that J_n solves. Its 8 poles fill one set of SIMD lanes."""

WHOLE = 128
"""The two tests of a pole come from J_n of the whole window up to this length, while it is cheap."""

COUPLED = 0.02
"""Modes that overlap by more, about 2 bins apart if steady, are refined together. The others
converge in a sweep or two when they are refined in turn."""

CLUSTER = 16
"""The most modes that are refined together. The cost grows with the square of their number."""

NEIGHBOURS = 5
"""The most modes that are refined again when one is added, split or dropped beside them."""

MAX_STEPS = 25
"""Gauss-Newton steps in one refinement. Tones a tenth of a bin apart need about 20."""

CONVERGED, DECIDED = 0.03, 0.3
"""Refinement ends when a step would gain fewer noise variances a mode: for the fit, where that adds
under 1% to the errors, and for a model on trial, where it seldom changes the verdict."""

LOCAL_BINS = 8
"""The bins round a mode in which what it leaves unexplained is measured."""

MAX_DEGREE = 5
"""Of the polynomials in a modulated line's phase and log envelope. It follows half a period of
vibrato, one bin deep, to 60 dB."""

TERM_PENALTY = 2.5
"""For each term of modulation. It is low, since such terms make no row of their own."""

MOST_SWEPT = 25.0
"""A mode that changes by more nepers in a window is too brief to show a sweep or modulation."""

MAX_DAMPING = 1.5
"""Nepers a sample. What dies faster is a glitch, with no frequency to speak of."""

RESOLUTION, FILTER_RESOLUTION = 1e-10, 2e-6
"""Detail below this share of a window's swing is rounding, or after a filter its leakage.
It ends the search in a window without noise."""

MAX_ORDER = 24
"""Of a whitening filter. It takes out the slopes of 100 dB that an anti-aliasing filter leaves."""

OWN_COLOUR_MARGIN = 4.0
"""A spectrum made from one window is rough. Modes that are judged against it need this many times
the evidence, which keeps false alarms near their stated rate."""

MAX_DISTURBANCES = 3
"""The steps and spikes that are fitted in a window. More are a pulse train, which is its harmonics."""

LEAST_JUMP = 3.0
"""The ratio of powers from which a sudden change is looked into, by fitting its two sides apart."""
