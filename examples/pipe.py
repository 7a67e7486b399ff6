"""Simulate water hammer in a pipe, with or without a leak, and save the head at its far end.

A reservoir feeds a pipe whose far end draws a steady flow. About once a minute a side valve there
opens for a moment, and the pipe rings at the odd harmonics of `WAVE_SPEED / (4 * LENGTH)`. The flow
is computed by the method of characteristics, with steady Darcy-Weisbach friction.
"""

import argparse
import math

import numpy as np

GRAVITY = 9.81
LENGTH, DIAMETER, WAVE_SPEED = 500.0, 0.1, 1000.0  # m, m, m/s
FRICTION = 0.02  # Darcy's factor
RESERVOIR_HEAD, VELOCITY = 60.0, 1.0  # m, m/s
REACHES = 10
RATE = WAVE_SPEED * REACHES / LENGTH  # Hz: a wave crosses one reach in a step

LEAK_NODE = 7
LEAK_AREA = 0.001  # discharge coefficient times area, as a fraction of the pipe's cross-section
PULSE_INTERVAL, PULSE_LENGTH, PULSE_VELOCITY = 60.0, 0.4, 0.05  # s, s, m/s
SENSOR_NOISE = 0.02  # m


def simulate(pulses: int, leak_at: float = math.inf, seed: int = 0) -> np.ndarray:
    """Return the noisy pressure head at the far end, in metres, sampled at `RATE` Hz.

    The leak opens over ten seconds, starting at `leak_at` seconds.
    """
    random = np.random.default_rng(seed)
    times = np.arange(round(pulses * PULSE_INTERVAL * RATE)) / RATE
    drawn = np.full(len(times), VELOCITY)
    for number in range(pulses):
        phase = (times - number * PULSE_INTERVAL - random.uniform(2, 8)) / PULSE_LENGTH
        opening = np.sin(np.pi * phase.clip(0, 1)) ** 2
        drawn += PULSE_VELOCITY * random.uniform(0.7, 1.3) * opening
    orifice = LEAK_AREA * math.sqrt(2 * GRAVITY) * ((times - leak_at) / 10).clip(0, 1)
    return water_hammer(drawn, orifice) + SENSOR_NOISE * random.standard_normal(len(times))


def water_hammer(drawn: np.ndarray, orifice: np.ndarray) -> np.ndarray:
    """Return the head at the far end at each time step, given the outflow velocity `drawn` there.

    The leak's flow, as a velocity in the pipe, is orifice * sqrt(head). Along a wave going
    downstream, head + impedance * velocity changes only by friction, and so does head - impedance *
    velocity along a wave going upstream. Each node is where two such waves meet.
    """
    impedance = WAVE_SPEED / GRAVITY
    resistance = FRICTION * LENGTH / REACHES / (2 * GRAVITY * DIAMETER)
    head = RESERVOIR_HEAD - resistance * VELOCITY**2 * np.arange(REACHES + 1)
    inlet, outlet = np.full((2, REACHES), VELOCITY)  # the velocity at each end of each reach
    record = np.empty(len(drawn))
    for step in range(len(drawn)):
        down = head[:-1] + (impedance - resistance * abs(inlet)) * inlet
        up = head[1:] - (impedance - resistance * abs(outlet)) * outlet
        head[1:-1] = (down[:-1] + up[1:]) / 2
        head[-1] = record[step] = down[-1] - impedance * drawn[step]
        # The leak lowers the head by impedance / 2 times its flow: a quadratic in sqrt(head).
        loss = impedance * orifice[step] / 4
        head[LEAK_NODE] = (math.sqrt(loss**2 + head[LEAK_NODE]) - loss) ** 2
        inlet, outlet = (head[:-1] - up) / impedance, (down - head[1:]) / impedance
    return record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the CSV file to write")
    parser.add_argument(
        "--pulses", type=int, default=22, help="number of pulses, one a minute (default: 22)"
    )
    parser.add_argument("--leak-at", type=float, default=math.inf, metavar="SECONDS")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    head = simulate(arguments.pulses, arguments.leak_at, arguments.seed)
    table = np.column_stack([np.arange(len(head)) / RATE, head])
    np.savetxt(arguments.output, table, "%.4f", ",", header="time (s),head", comments="")


if __name__ == "__main__":
    main()
