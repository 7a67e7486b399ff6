"""The tuning constants that several modules of the search share, with the reason for each value.

A bin is one FFT bin of the window. A penalty is the gain in log likelihood, in nats, that a further
mode or term must achieve. A neper is a change of amplitude by a factor of e. J_n is the tridiagonal
matrix whose eigenvalues are the poles of the samples' Padé approximant.
"""

MAX_MODES = 64
"""The maximum number of modes that the search fits in a window, which bounds its memory. A short
window is also limited to one mode for every six real values (a complex sample counts as two)."""

MAX_FIXED = 4
"""The maximum number of fitted components that are not modes: enough for the offset and drift,
which form one component, and three steps or spikes."""

OVERHEAD = 256
"""The fixed cost of one pass over a window, expressed as a number of extra samples."""

EFFORT = 60
"""The number of passes over the samples that are added to the work budget of a stream's window for
each distinct mode found. The budget bounds the search's time. Work is counted rather than timed, so
that the results do not depend on the machine's speed."""

CROWD = 26
"""The initial work budget of a stream's window of up to `WHOLE` samples, in units of `EFFORT`, the
budget for one mode. For a longer window it falls in inverse proportion to the length. A higher
value slows the analysis of sound with many modes, and explains little more of the signal."""

GATE = 0.65
"""The fraction of the detection threshold that a periodogram peak must reach before a mode is
fitted to it. A mode of any damping shows at least this fraction of its energy in one of the
periodograms, so a lower value would only fit more noise."""

WHOLE = 128
"""The maximum length, in samples, of a window whose Padé poles the search computes without
decimating it. For a longer window that would cost more than all the rest of the search."""

LOCAL_BINS = 8
"""The width, in FFT bins, of the band around a mode in which the local residual is measured. The
sub-band whose Padé poles seed a mode is twice as wide, so that its eight poles fill one SIMD
vector."""

CLOSE = 2.0
"""The distance, in FFT bins, within which several fitted modes may really be one spectral line
whose frequency or amplitude changes."""

STEADY = 0.5
"""A mode counts as steady if its amplitude changes by less than this many nepers in a window."""

FAR = 8.0
"""The energy ratio at which one component counts as much weaker than another, as a sideband is
beside its carrier."""

COUPLED = 0.02
"""The spectral overlap above which two modes are refined jointly. Steady modes have this overlap
when they are about 2 bins apart. Modes that overlap less converge in one or two rounds when they
are refined in turn."""

CLUSTER = 16
"""The maximum number of modes that are refined jointly. The cost grows with its square."""

NEIGHBOURS = 5
"""The maximum number of neighbouring modes that are refitted when a mode is added, split or
dropped."""

MAX_STEPS = 25
"""The limit on the Gauss-Newton steps in one refinement, not counting steps that halve the residual
energy. Two tones that are a tenth of a bin apart need about 20."""

DECIDED = 0.3
"""The convergence tolerance for a candidate model. Refinement stops when a step would reduce the
residual energy by less than this many noise variances per mode. Further steps seldom change which
model is selected, and halve the speed."""

CONVERGED = DECIDED / 10
"""The convergence tolerance for a final fit: the reduction of residual energy, in noise variances
per mode, below which refinement stops. Stopping there adds under 1% to the estimation errors."""

MAX_DEGREE = 5
"""The maximum degree of the polynomials that model a modulated line's phase and log envelope. This
degree follows half a period of vibrato, one bin deep, with an error 60 dB below the line."""

TERM_PENALTY = 2.5
"""The gain in log likelihood, in nats, that each extra term of a line's modulation or of a noise
model must achieve. It is low, because a spurious term does not produce a false mode."""

MOST_SWEPT = 25.0
"""The maximum change of amplitude, in nepers per window, for which a mode may be given a frequency
sweep or modulation. A mode that decays or grows faster is too brief to show either."""

MAX_DAMPING = 1.5
"""The maximum damping of a mode, in nepers per sample. A term that decays faster is gone within a
sample or two and has no meaningful frequency, so it is classed as a glitch."""

RESOLUTION, FILTER_RESOLUTION = 1e-10, 2e-6
"""The smallest detail that is fitted, in the units of a window that is scaled to a peak of 2.
Anything smaller is treated as rounding error, which makes the search stop on noise-free samples.
The second, coarser value applies to filtered samples, because a filter leaks and distorts a
frequency sweep."""

MAX_ORDER = 24
"""The maximum order of a whitening filter. It is enough to flatten the spectral slopes of 100 dB
that an anti-aliasing filter leaves."""

STRETCHES = 24
"""The number of segments into which a window is divided to model a noise level that changes."""

SWEEPS = 3
"""The number of rising chirp rates at which faint peaks are sought. The same number of falling
rates is tried too."""

WEAK_MODE_ERROR, WEAKEST_SNR = 12.0, 10.0
"""The correction to a weak mode's variances, which the Jacobian understates because the model is
nonlinear. They are multiplied by ``1 + WEAK_MODE_ERROR / max(snr, WEAKEST_SNR)``, where snr is the
mode's energy over the noise variance. That widens a standard deviation by about 6 / snr."""

SWEEP_SPREAD = 0.8
"""The ratio ``var(t^2) / var(t)^2`` for a time t that is uniformly distributed around 0. It
converts the variance of a frequency estimate into that of a chirp rate."""

CLEARLY = 3.0
"""A power ratio that estimates from a single window do not reach by chance. For example, a jump in
level is examined as an onset only above this ratio, and a mode needs this further margin over a
noise spectrum that was estimated from its own window."""
