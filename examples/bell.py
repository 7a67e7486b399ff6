"""Write a minute of a bell that is struck every second, over mains hum and noise.

The bell rings at 212 Hz. After 40 s it cracks, and its damping rises from 3/s to 5/s.
"""

import argparse

import numpy as np
import soundfile

RATE, DURATION, CRACKS_AT = 2000, 60, 40  # Hz, s, s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the WAV file to write")
    output = parser.parse_args().output
    t = np.arange(DURATION * RATE) / RATE
    damping, since_strike = np.where(t < CRACKS_AT, 3, 5), t % 1
    rng = np.random.default_rng(0)
    phase = rng.uniform(0, 2 * np.pi, DURATION).repeat(RATE)  # No two strikes are alike.
    bell = 0.5 * np.exp(-damping * since_strike) * np.sin(2 * np.pi * 212 * since_strike + phase)
    hum = 0.05 * np.sin(2 * np.pi * 50 * t)
    noise = 0.005 * rng.standard_normal(len(t))
    soundfile.write(output, bell + hum + noise, RATE)


if __name__ == "__main__":
    main()
