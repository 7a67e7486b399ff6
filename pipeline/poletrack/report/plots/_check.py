"""Plots that check the Padé solver: a test of its residues, and its reconstruction error.

The test is the graphical one of Perotti and Wojtylak (2018). For N samples, a pole z outside the
unit circle should have ``|residue| |z|^(N - 2)`` of at most about the samples' RMS.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from poletrack.pade import Approximant
from poletrack.report.plots._style import COLOURS, literal


def draw_check(figure: Figure, windows: Sequence[tuple[str, Approximant]]) -> None:
    """Draw two panels for each named window, and resize the figure to fit them.

    The left panel shows each residue against its pole's radius, with the theoretical bound. The
    right panel shows the samples and the error of their reconstruction.
    """
    figure.set_size_inches(10, 0.4 + 3.2 * len(windows))
    rows = figure.subplots(len(windows), 2, squeeze=False)
    for (left, right), (name, result) in zip(rows, windows, strict=True):
        peak, count = np.abs(result.samples).max() or 1.0, len(result.samples)
        sizes = np.abs(result.samples) / peak
        sigma = np.sqrt(np.mean(sizes**2)) or 1.0
        radii = np.linspace(1, 1 + 60 / count)
        left.semilogy(radii, radii ** (2.0 - count), color=COLOURS[0], label="bound")
        residues = np.abs(result.residues) / peak / sigma
        left.plot(np.abs(result.poles), residues, ".", color=COLOURS[1], ms=4, label="poles")
        left.set(xlim=(max(0, 1 - 60 / count), radii[-1]), ylim=(radii[-1] ** (2.0 - count), 1e4))
        left.set(title=literal(name), xlabel="|pole|", ylabel="|residue| / RMS")
        left.legend(loc="lower left")

        errors = np.abs(result.samples / peak - result.reconstruct() / peak)
        right.set(yscale="log", ylim=(1e-18, 1e3), xlabel="sample", ylabel="size / largest sample")
        right.plot(sizes, ".", color=COLOURS[1], ms=2, label="samples")
        right.plot(errors, ".", color=COLOURS[0], ms=2, label="error of the reconstruction")
        right.set_title(f"backward error {result.backward_error:.1e}")
        right.legend(loc="upper right", ncols=2, markerscale=4)
