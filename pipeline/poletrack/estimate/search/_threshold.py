"""How much evidence modes need, for a given chance of a false alarm.

Evidence is the log likelihood ratio u = (d/2) ln(rss without / rss with), for d degrees of freedom.
The best mode in noise is the point of the curve z -> (1, z, ..., z^(N-1)) that is nearest in angle
to the window. Weyl's tube formula gives the chance that its evidence passes u:

    P = (area * (h - 1) + edge * sqrt(h)) * exp(-u),    h = (d/2) * (1 - exp(-2u/d))

The curve has degree N - 1, which is its area; a real window sees half of it, and a band its share.
"""

import math

from poletrack._numba import lean_kernel


@lean_kernel
def mode_threshold(count: int, is_complex: bool, share: float, false_alarm: float) -> float:
    """The evidence that noise passes, in a `share` of all frequencies, with that chance."""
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
    """The evidence that a sweep needs. It is high, for a false one throws the frequency far off."""
    return min(max(-2 * math.log(false_alarm), 6.0), 10.0)


@lean_kernel
def group_chance(count: int, is_complex: bool, dof: int, modes: int, left: float) -> float:
    """The log of the chance that so many `modes` leave only the share `left` of noise's energy.

    The tube is now that of any K points of the curve, with ``a = (dof - 4K) / 2``:

        P = area^K / K! * left^a * (1 - left)^(2K - 1) / (a * B(a, 2K))
    """
    a, b = dof / 2 - 2 * modes, 2.0 * modes
    choices = modes * math.log(_area(count, is_complex, 1.0)) - math.lgamma(modes + 1.0)
    beta = math.lgamma(a + 1) + math.lgamma(b) - math.lgamma(a + b)
    return choices + a * math.log(left) + (b - 1) * math.log1p(-left) - beta


@lean_kernel
def _area(count: int, is_complex: bool, share: float) -> float:
    return share * (count - 1) / (1 if is_complex else 2)
