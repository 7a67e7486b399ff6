"""Write a dense free induction decay, as an NMR spectrometer records it: 30 multiplets in noise."""

import argparse
import math

import numpy as np

RATE, LENGTH = 2000, 2048


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the .npy file to write")
    output = parser.parse_args().output
    rng, t = np.random.default_rng(0), np.arange(LENGTH) / RATE
    decay = 0.02 * rng.standard_normal(2 * LENGTH).view(complex)
    for centre in np.linspace(-900, 900, 30) + rng.uniform(-12, 12, 30):
        neighbours, coupling = rng.integers(1, 7), rng.uniform(2.5, 7)
        damping, size = rng.uniform(2, 6), rng.uniform(2, 8)
        for k in range(neighbours + 1):  # Coupled nuclei split a line by Pascal's triangle.
            frequency = centre + (k - neighbours / 2) * coupling
            height = size * math.comb(neighbours, k) / 2**neighbours
            decay += height * np.exp((2j * np.pi * frequency - damping) * t)
    np.save(output, decay)


if __name__ == "__main__":
    main()
