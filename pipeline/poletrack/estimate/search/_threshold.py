"""Detection thresholds for modes, for a given probability of a false alarm.

The *evidence* for a mode is the log likelihood ratio u = (d/2) ln(rss without / rss with), where
rss is the residual sum of squares and d its degrees of freedom. The mode that best fits N samples
of noise is the point of the complex curve z -> (1, z, ..., z^(N-1)) that is nearest in angle to the
samples. The tube formula of Weyl (1939) approximates the probability that its evidence exceeds u:

    P = (area * (h - 1) + edge * sqrt(h)) * exp(-u),    h = (d/2) * (1 - exp(-2u/d))

The curve's normalised area is its degree, N - 1. A real window covers half of that area, and a
frequency band a proportional part. The edge term accounts for the boundary of such a part. The
formula covers all frequencies and dampings, and does not need the noise variance to be known.
"""

import math

from poletrack._numba import lean_kernel


@lean_kernel
def mode_threshold(count: int, is_complex: bool, share: float, false_alarm: float) -> float:
    """Return the log likelihood ratio that a mode in noise exceeds with chance `false_alarm`.

    The window has `count` samples, and the band of interest is the fraction `share` of all
    frequencies. The result is at least 3 nats.
    """
    half_dof = count - 2 if is_complex else (count - 6) / 2
    area = _area(count, is_complex, share)
    edge = 0.0 if is_complex and share == 1 else math.log(count) / 2
    evidence = 10.0
    for _ in range(5):
        h = -half_dof * math.expm1(-evidence / half_dof)
        expected = area * (h - 1) + edge * math.sqrt(h)
        evidence = max(math.log(expected / -math.log1p(-false_alarm)), 3.0)
    return evidence


@lean_kernel
def sweep_threshold(false_alarm: float) -> float:
    """Return the log likelihood ratio that a mode must gain to be given a frequency sweep.

    The threshold is high, because a spurious sweep causes a large error in the frequency.
    """
    return min(max(-2 * math.log(false_alarm), 6.0), 10.0)


@lean_kernel
def group_chance(count: int, is_complex: bool, dof: int, modes: int, left: float) -> float:
    """Return the log probability that `modes` modes, fitted to pure noise, fit it this well.

    `left` is the fraction of the noise's energy that remains in the residual. This is Weyl's tube
    formula for K = `modes` modes at once, with ``a = (dof - 4K) / 2`` and B the beta function:

        P = area^K / K! * left^a * (1 - left)^(2K - 1) / (a * B(a, 2K))
    """
    a, b = dof / 2 - 2 * modes, 2.0 * modes
    choices = modes * math.log(_area(count, is_complex, 1.0)) - math.lgamma(modes + 1.0)
    beta = math.lgamma(a + 1) + math.lgamma(b) - math.lgamma(a + b)
    return choices + a * math.log(left) + (b - 1) * math.log1p(-left) - beta


@lean_kernel
def _area(count: int, is_complex: bool, share: float) -> float:
    return share * (count - 1) / (1 if is_complex else 2)
