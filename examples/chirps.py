"""Write a second of sound: a steady hum, a falling call with its harmonic, and a rising call."""

import argparse

import numpy as np
import soundfile

RATE = 16_000


def call(t: np.ndarray, start: float, length: float, first: float, last: float) -> np.ndarray:
    """Return an exponential sweep from `first` to `last` Hz that fades in and out.

    The sweep begins at `start` seconds and lasts `length` seconds.
    """
    progress = ((t - start) / length).clip(0, 1)
    frequency = first * (last / first) ** progress
    return np.sin(np.pi * progress) * np.sin(2 * np.pi * np.cumsum(frequency) / RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the WAV file to write")
    output = parser.parse_args().output
    t = np.arange(RATE) / RATE
    sound = 0.01 * np.random.default_rng(0).standard_normal(RATE)
    sound += 0.05 * np.sin(2 * np.pi * 600 * t)
    sound += 0.4 * call(t, 0.2, 0.2, 3500, 1500) + 0.15 * call(t, 0.2, 0.2, 7000, 3000)
    sound += 0.3 * call(t, 0.6, 0.25, 2000, 6000)
    soundfile.write(output, sound, RATE)


if __name__ == "__main__":
    main()
