"""The constants that tune the search for modes, and what each buys.

A bin is one FFT bin of the window. Penalties are in nats of log likelihood.
"""

MAX_MODES = 64
"""The most modes in a window, which bounds memory. A short one gets a mode for six real numbers."""

MAX_FIXED = 4
"""The most components that are not modes: a trend, and three steps or spikes."""

OVERHEAD = 256
"""The fixed cost of a pass over the samples, counted in samples."""

EFFORT = 60
"""The passes over the samples that each distinct mode earns the search of a stream's window. They
bound its time, and are counted, not timed, so that rows do not depend on the machine."""

CROWD = 26
"""A short window of a stream starts with the effort of so many modes, and a longer one with less in
proportion. More slows dense sound down, and explains little more of it."""

GATE = 0.65
"""A peak is fitted if it promises this share of the threshold. A mode of any damping shows at least
as much of its energy in one of the periodograms, so a lower gate only fits more noise."""

WHOLE = 128
"""J_n solves windows of up to this length whole. Beyond, that would cost more than all the rest."""

LOCAL_BINS = 8
"""The bins round a mode in which what it leaves is measured. J_n solves twice as many, whose eight
poles fill one set of SIMD lanes."""

CLOSE = 2.0
"""Modes within so many bins may be the pieces of one line that changes."""

STEADY = 0.5
"""A mode that changes by fewer nepers in a window counts as steady."""

FAR = 8.0
"""The ratio of energies from which one thing is far weaker than another, as a sideband is."""

COUPLED = 0.02
"""Modes that overlap by more, about 2 bins apart if steady, are refined together. The others
converge in a sweep or two when they are refined in turn."""

CLUSTER = 16
"""The most modes that are refined together. The cost grows with the square of their number."""

NEIGHBOURS = 5
"""The most modes that are refined again when one is added, split or dropped beside them."""

MAX_STEPS = 25
"""Gauss-Newton steps in one refinement. Tones a tenth of a bin apart need about 20."""

DECIDED = 0.3
"""A candidate model is refined until a step would gain fewer noise variances a mode. Further steps
seldom change the selection, and halve the speed."""

CONVERGED = DECIDED / 10
"""The same for a finished fit. It adds under 1% to the errors."""

MAX_DEGREE = 5
"""Of the polynomials in a modulated line's phase and log envelope. It follows half a period of
vibrato, one bin deep, to 60 dB."""

TERM_PENALTY = 2.5
"""For each term of modulation or of a noise model. It is low, since they make no row."""

MOST_SWEPT = 25.0
"""A mode that changes by more nepers in a window is too brief to show a sweep or modulation."""

MAX_DAMPING = 1.5
"""Nepers a sample. What dies faster is a glitch, with no frequency to speak of."""

RESOLUTION, FILTER_RESOLUTION = 1e-10, 2e-6
"""Detail below this share of a window's swing is rounding, which ends a search without noise. A
filter leaks more than that, and distorts a sweep."""

MAX_ORDER = 24
"""Of a whitening filter. It takes out the slopes of 100 dB that an anti-aliasing filter leaves."""

STRETCHES = 24
"""The parts of a window between which the level of its noise may change."""

SWEEPS = 3
"""The rising sweeps under which faint peaks are sought, and as many falling ones."""

WEAK_MODE_ERROR, WEAKEST_SNR = 12.0, 10.0
"""The Jacobian understates a weak mode's variances by the share of the first over its SNR, which
counts as no less than the second."""

SWEEP_SPREAD = 0.8
"""Over an even stretch of time, the variance of t^2 is this times the square of that of t."""

CLEARLY = 3.0
"""The ratio of powers that an estimate from one window does not reach by chance. From it on, a jump
of level is looked into, and a mode stands out of a colour that the window itself has given."""
