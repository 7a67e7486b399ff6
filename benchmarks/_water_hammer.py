"""Water hammer by the method of characteristics, with leaks, draws and unsteady friction."""

import math
from typing import NamedTuple

import numba
import numpy as np
from scipy import signal

GRAVITY, HEAD, SPEED = 9.81, 60.0, 1000.0
_DARCY = 0.025

_WALL_RATES, _WALL_WEIGHTS = np.array([1.0, 10.0, 100.0]), np.array([0.03, 0.1, 0.3])
"""Unsteady friction is a sum of the past accelerations, with weights that fade at these rates. That
makes the damping rise about as the root of the frequency."""


class Pipe(NamedTuple):
    """It runs from a reservoir to an outlet, and a wave crosses one reach in a sample."""

    length: float = 500.0
    diameter: float = 0.1
    rate: float = 40.0

    def node(self, place: float) -> int:
        return round(place / SPEED * self.rate)

    def heads(
        self,
        outlet: np.ndarray,
        sensors: tuple[float, ...],
        *,
        leak: tuple[float, np.ndarray] | None = None,
        draw: tuple[float, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return the head at the `sensors`, when the velocity at the far end is `outlet`.

        A `leak` is a place and its area at each sample, as a share of the bore. A `draw` is a place
        and the velocity that it takes from the pipe, whatever the pressure.
        """
        nothing = self.length / 2, np.zeros(len(outlet))
        (leak_at, areas), (draw_at, draws) = leak or nothing, draw or nothing
        nodes = np.array([self.node(x) for x in (self.length, leak_at, draw_at, *sensors)])
        friction = _DARCY / (2 * self.diameter)
        return _march(nodes, outlet, areas, draws, friction, 1 / self.rate)


@numba.njit
def _march(
    nodes: np.ndarray,
    outlet: np.ndarray,
    areas: np.ndarray,
    draws: np.ndarray,
    friction: float,
    step: float,
) -> np.ndarray:
    """Along each wave, head ± impedance * velocity changes only by friction."""
    count, leak, draw = nodes[:3]
    impedance, kept = SPEED / GRAVITY, np.exp(-_WALL_RATES * step)
    fall = impedance * friction * step * outlet[0] ** 2
    head = HEAD - fall * np.arange(count + 1)
    entering, leaving = np.full(count, outlet[0]), np.full(count, outlet[0])
    mean, memory = entering.copy(), np.zeros((count, len(kept)))
    down, up, heads = np.empty(count), np.empty(count), np.empty((len(outlet), len(nodes) - 3))
    for k in range(len(outlet)):
        for i in range(count):
            velocity = (entering[i] + leaving[i]) / 2
            drag = friction * velocity * abs(velocity)
            for j in range(len(kept)):
                memory[i, j] = memory[i, j] * kept[j] + (velocity - mean[i]) * math.sqrt(kept[j])
                drag += _WALL_WEIGHTS[j] * memory[i, j]
            mean[i] = velocity
            down[i] = head[i] + impedance * (entering[i] - drag * step)
            up[i] = head[i + 1] - impedance * (leaving[i] - drag * step)
        for i in range(1, count):
            head[i] = (down[i - 1] + up[i]) / 2
        head[count] = down[-1] - impedance * outlet[k]
        head[draw] -= impedance * draws[k] / 2
        loss = impedance * areas[k] * math.sqrt(2 * GRAVITY) / 4  # The flow goes as sqrt(head).
        head[leak] = (math.sqrt(loss**2 + head[leak]) - loss) ** 2
        for i in range(count):
            entering[i] = (head[i] - up[i]) / impedance
            leaving[i] = (down[i] - head[i + 1]) / impedance
        for j in range(3, len(nodes)):
            heads[k, j - 3] = head[nodes[j]]
    return heads


def ramp(times: np.ndarray, start: float, duration: float) -> np.ndarray:
    return np.clip((times - start) / duration, 0, 1)


def pulsed(
    rng: np.random.Generator,
    *,
    leak: float | None = None,
    share: float = 0.001,
    draw: float | None = None,
    demand: float = 1.0,
) -> np.ndarray:
    """Return the head at the outlet of the default pipe, under 20 pulses a minute apart.

    After the tenth a leak opens at the place `leak`, a draw of 0.2 m/s begins at `draw`, and the
    flow of 0.1 m/s grows by the factor `demand`.
    """
    pipe = Pipe()
    times = np.arange(round(1200 * pipe.rate)) / pipe.rate
    change = ramp(times, 570, 20)
    outlet = 0.1 * (1 + (demand - 1) * change)
    for start in np.arange(0, 1200, 60) + rng.uniform(2, 8, 20):
        outlet += rng.uniform(0.02, 0.04) * np.sin(np.pi * ramp(times, start, 0.25)) ** 2
    (head,) = pipe.heads(
        outlet,
        (pipe.length,),
        leak=(leak, share * change) if leak else None,
        draw=(draw, 0.2 * change) if draw else None,
    ).T
    return head + 0.02 * rng.standard_normal(len(head))


def unpulsed(
    rng: np.random.Generator, hours: float, leak: float | None = None, *, customers: bool = False
) -> np.ndarray:
    """Return that head at 10 Hz, stirred by flow noise or by taps that open and close at random.

    A leak of a thousandth of the bore opens halfway through.
    """
    pipe = Pipe()
    times = np.arange(round(hours * 3600 * pipe.rate)) / pipe.rate
    outlet = 0.05 + 2e-4 * rng.standard_normal(len(times))
    if customers:
        taps = (rng.random(len(times)) < 1 / (40 * pipe.rate)) * rng.lognormal(
            -5.5, 0.6, len(times)
        )
        for k in np.flatnonzero(taps):
            outlet[k : k + round(rng.exponential(60) * pipe.rate)] += taps[k]
    opening = (leak, 0.001 * ramp(times, hours * 1800, 20)) if leak else None
    head = signal.resample_poly(pipe.heads(outlet, (pipe.length,), leak=opening)[:, 0] - HEAD, 1, 4)
    return HEAD + head + 0.005 * rng.standard_normal(len(head))


MAIN = Pipe(2000.0, 0.2, 50.0)
"""A water main for ruptures."""


def ruptured(
    rng: np.random.Generator,
    place: float,
    share: float,
    opening: float = 0.1,
    sensors: tuple[float, ...] = (500.0, 1900.0),
) -> np.ndarray:
    """Return 100 s of heads along the main, with 0.02 m of noise. The flow is 0.5 m/s.

    From 80 s on, an outflow of that `share` of the flow opens over `opening` seconds.
    """
    times = np.arange(round(100 * MAIN.rate)) / MAIN.rate
    area = 0.5 * share / math.sqrt(2 * GRAVITY * HEAD) * ramp(times, 80, opening)
    heads = MAIN.heads(np.full(len(times), 0.5), sensors, leak=(place, area))
    return heads + 0.02 * rng.standard_normal(heads.shape)
