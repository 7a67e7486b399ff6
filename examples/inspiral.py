"""Write 32 s of strain for one detector, in which two neutron stars spiral in and merge at 28 s.

The noise is that of merger.py. The signal has a matched-filter SNR of 29 above 40 Hz, but of only
3 to 5 in a window of half a second.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np

RATE, DURATION, MERGER_TIME = 2048, 32, 28.0  # Hz, s, s
CHIRP_MASS = 1.2 * 4.925e-6  # in seconds: 1.2 solar masses
AT_100_HZ = 6e-23


def frequency(t: np.ndarray) -> np.ndarray:
    """Return the gravitational wave's frequency in Hz at the times `t`, to Newtonian order."""
    left = (MERGER_TIME - t).clip(5e-3)
    return (5 / 256 / left) ** (3 / 8) * CHIRP_MASS ** (-5 / 8) / np.pi


def inspiral(t: np.ndarray) -> np.ndarray:
    amplitude = AT_100_HZ * (frequency(t) / 100) ** (2 / 3) * (t < MERGER_TIME - 5e-3)
    return amplitude * np.cos(2 * np.pi * np.cumsum(frequency(t)) / RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="the CSV file to write")
    output = parser.parse_args().output
    noise = runpy.run_path(str(Path(__file__).with_name("merger.py")))["noise"]
    t = np.arange(DURATION * RATE) / RATE
    table = np.column_stack([t, noise(t, np.random.default_rng(0)) + inspiral(t)])
    np.savetxt(output, table, "%.14g", ",", header="time (s),L1", comments="")


if __name__ == "__main__":
    main()
