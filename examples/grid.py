"""Write the power on a tie line whose randomly excited 0.7 Hz mode turns unstable at 120 s."""

import argparse

import numpy as np

RATE, DURATION, UNSTABLE_AT = 30, 200, 120  # Hz, s, s
FREQUENCY, DAMPING, GROWTH = 0.7, 0.3, 0.08  # Hz, 1/s, 1/s
LIMIT = 60.0  # MW: the swing at which limiters stop the growth


def simulate(unstable_at: float = UNSTABLE_AT, seed: int = 0) -> np.ndarray:
    """Return the power in MW, sampled at `RATE` Hz.

    The mode grows from `unstable_at` seconds on.
    """
    random = np.random.default_rng(seed)
    power, swing = np.empty(DURATION * RATE), 0j
    for step in range(len(power)):
        is_stable = step < unstable_at * RATE
        damping = DAMPING if is_stable else GROWTH * (abs(swing / LIMIT) ** 2 - 1)
        swing *= np.exp((2j * np.pi * FREQUENCY - damping) / RATE)
        swing += 0.1 * random.standard_normal()
        power[step] = 400 + swing.real + 0.3 * random.standard_normal()
    return power


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the CSV file to write")
    output = parser.parse_args().output
    power = simulate()
    table = np.column_stack([np.arange(len(power)) / RATE, power])
    np.savetxt(output, table, "%.6f", ",", header="time (s),power", comments="")


if __name__ == "__main__":
    main()
