"""Write 32 s of strain for two detectors, with a merger of two black holes at 20 s.

The noise is Gaussian, with a steep spectrum and a mains line. The signal is a Newtonian inspiral
that ends in a ring-down, and reaches the second detector 7 ms later and inverted.
"""

import argparse

import numpy as np

RATE, DURATION, MERGER_TIME, DELAY = 2048, 32, 20.0, 0.007  # Hz, s, s, s
MASS = 60 * 4.925e-6  # the total mass, in seconds: 60 solar masses
PEAK = 1e-21


def merger(t: np.ndarray, mass: float = MASS) -> np.ndarray:
    """Return a merger's two polarisations as one complex wave, with a peak of 1 at t = 0."""
    chirp_mass, ringing = mass * 0.25**0.6, 0.088 / mass
    merging = 0.6 * ringing
    time_left = 5 / 256 * chirp_mass ** (-5 / 3) * (np.pi * merging) ** (-8 / 3)
    frequency = merging * (1 - t.clip(max=0) / time_left) ** (-3 / 8)
    amplitude = (frequency / merging) ** (2 / 3) * np.exp(-t.clip(0) / (12 * mass))
    frequency -= (ringing - merging) * np.expm1(-t.clip(0) / (10 * mass))
    fade_in = np.sin(np.pi / 2 * ((t + 1) / 0.2).clip(0, 1)) ** 2
    return fade_in * amplitude * np.exp(2j * np.pi * np.cumsum(frequency) * (t[1] - t[0]))


def noise(t: np.ndarray, random: np.random.Generator) -> np.ndarray:
    frequency = np.fft.rfftfreq(len(t), 1 / RATE).clip(10)
    density = 7e-24 * np.sqrt(1 + (45 / frequency) ** 8 + (frequency / 400) ** 2)  # per root Hz
    white = np.fft.rfft(random.standard_normal(len(t))) * np.sqrt(RATE / 2)
    mains = 2e-22 * np.cos(2 * np.pi * (60 * t + random.random()))
    return np.fft.irfft(white * density) + mains


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the CSV file to write")
    output = parser.parse_args().output
    t, random = np.arange(DURATION * RATE) / RATE, np.random.default_rng(0)
    first = noise(t, random) + PEAK * merger(t - MERGER_TIME).real
    second = noise(t, random) - PEAK * merger(t - MERGER_TIME - DELAY).real
    table = np.column_stack([t, first, second])
    np.savetxt(output, table, "%.14g", ",", header="time (s),H1,L1", comments="")


if __name__ == "__main__":
    main()
