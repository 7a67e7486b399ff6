"""Redraw the pictures of the README, the tutorial and the guide to Python.

The benchmarks and the commands in the guides draw the other plots.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import poletrack
from poletrack.report.plots import open_figure

FIGURES = Path(__file__).parent / "figures"


def close_modes() -> None:
    t = np.arange(256) / 1000
    samples = np.cos(2 * np.pi * 100 * t) + np.exp(-5 * t) * np.cos(2 * np.pi * 101.5 * t + 1)
    samples += 0.001 * np.random.default_rng(0).standard_normal(len(t))
    with open_figure(FIGURES / "close-modes.png", (8, 3)) as figure:
        axes = figure.subplots()
        spectrum = abs(np.fft.rfft(samples, 8192)) / 128
        axes.plot(np.fft.rfftfreq(8192, 1 / 1000), spectrum, color="grey", label="FFT")
        for mode in poletrack.find_modes(samples, 1000):
            label = f"{mode['frequency']:.1f} Hz, damping {abs(mode['damping']):.1f}/s"
            axes.plot(
                [mode["frequency"]] * 2, [0, mode["amplitude"]], "o-", markevery=[1], label=label
            )
        axes.set(xlim=(85, 115), ylim=0, xlabel="frequency (Hz)", ylabel="amplitude")
        axes.legend()


def tutorial() -> None:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "bell.wav"
        subprocess.run([sys.executable, FIGURES.parents[1] / "examples/bell.py", path], check=True)
        poletrack.track(path, window="100ms").plot(FIGURES / "tutorial.png")


def soprano(recordings: Path) -> None:
    path, no_bursts = recordings / "sound/soprano-E4.wav", {"enabled": False}
    result = poletrack.track(path, window=1024, hop=256, band=(200, 2200), burst=no_bursts)
    result.plot(FIGURES / "soprano.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real recordings")
    soprano(parser.parse_args().data)
    close_modes()
    tutorial()
