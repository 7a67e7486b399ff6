"""The scan for sites: spectral peaks at which an ambient mode may lie.

A site is a run of bins in which some mixture of the channels has significantly more power than in
its flanks, the bins on either side. The scan is repeated with the width doubled each time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from poletrack.estimate.ambient._spectra import Spectra

_BLOCK = 8
"""The minimum number of bins in a block, over which cross-spectra are summed. Narrower peaks are
looked for bin by bin."""

_FLANK = 4
"""The number of blocks in each flank of a peak. One block between peak and flank is skipped."""

_CHANCE = 0.3
"""The expected number of false sites in pure noise at each width. It sets the scan's threshold."""


class Site(NamedTuple):
    """A spectral peak at which a mode may lie, with its centre and half width in bins."""

    height: float
    """The ratio of the power in the peak to the power in the bins on either side of it."""
    centre: float
    half_width: float


def sites(spectra: Spectra) -> list[Site]:
    """Return the peaks at which a mode may lie, from the highest to the lowest.

    In this order, a broad peak is tested after the sharp peaks that it may consist of.
    """
    vectors = spectra.principal
    vectors = vectors[: len(vectors) - len(vectors) % _BLOCK]
    count, width = vectors.shape
    blocks = vectors.reshape(-1, _BLOCK, width)
    sums, size = blocks.transpose(0, 2, 1) @ blocks.conj(), _BLOCK
    found: list[Site] = []
    while len(sums) >= 6:
        flanks, counts = _flanks(sums, size)
        whitening = np.linalg.inv(np.linalg.cholesky(flanks))
        found += _broad(
            sums, size, whitening, counts, scipy.special.gammainccinv(width, _CHANCE * size / count)
        )
        if size == _BLOCK:
            found += _narrow(blocks, whitening, counts)
        sums, size = sums[:-1:2] + sums[1::2], 2 * size
    low, high = spectra.band
    placed = (site._replace(centre=site.centre + spectra.first) for site in found)
    return sorted(
        (s for s in placed if low - s.half_width <= s.centre <= high + s.half_width), reverse=True
    )


def _flanks(sums: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean cross-spectral matrix on either side of each pair of adjacent blocks.

    A block is `size` consecutive FFT bins, and `sums` holds each block's summed matrix. Also return
    the number of bins in each mean.
    """
    pad, pairs, width = _FLANK + 1, len(sums) - 1, sums.shape[1]
    padded = np.pad(sums, ((pad, pad), (0, 0), (0, 0)))
    present = np.pad(np.full(len(sums), size), pad)
    offsets = [*range(_FLANK), *range(_FLANK + 4, 2 * _FLANK + 4)]
    counts = np.sum([present[k : k + pairs] for k in offsets], axis=0)
    means = sum(padded[k : k + pairs] for k in offsets) / counts[:, None, None]
    ridge = 1e-12 * np.einsum("kcc->k", means).real + 1e-200
    return means + ridge[:, None, None] * np.eye(width), counts


def _broad(
    sums: np.ndarray, size: int, whitening: np.ndarray, counts: np.ndarray, least: float
) -> Iterator[Site]:
    white = whitening @ (sums[:-1] + sums[1:]) @ whitening.conj().transpose(0, 2, 1)
    ratios = np.maximum(np.linalg.eigvalsh(white)[:, -1] / (2 * size), 1)
    evidence = two_sample_evidence(ratios, 2 * size, counts)
    evidence[:2] = evidence[-2:] = 0  # A peak needs a flank on both sides.
    for k in _summits(evidence, least):
        yield Site(float(ratios[k]), float((k + 1) * size - 0.5), size / 2)


def _narrow(blocks: np.ndarray, whitening: np.ndarray, counts: np.ndarray) -> Iterator[Site]:
    width = blocks.shape[2]
    white = blocks[:-1] @ whitening.transpose(0, 2, 1)
    power = (white.real**2 + white.imag**2).sum(axis=2) * (1 - width / counts[:, None])
    for size in (1, 4):
        # In noise, the power summed over `size` bins has a gamma distribution.
        total, shape = np.convolve(power.ravel(), np.ones(size), "valid"), size * width
        total = np.maximum(total, shape)
        evidence = total - (shape - 1) * np.log(total) + scipy.special.gammaln(shape)
        evidence[:_BLOCK] = 0
        for k in _summits(evidence, np.log(len(total) / _CHANCE) + width / 3):
            yield Site(total[k] / size, k + (size - 1) / 2, size / 3)


def two_sample_evidence(ratio: np.ndarray, count: float, others: np.ndarray | float) -> np.ndarray:
    """Return the log likelihood ratio for two sets of periodogram bins to differ in mean power.

    The sets have `count` and `others` bins. The first set's mean is `ratio` times the second's.
    """
    return (count + others) * np.log((count * ratio + others) / (count + others)) - count * np.log(
        ratio
    )


def _summits(values: np.ndarray, least: float) -> np.ndarray:
    inner = values[1:-1]
    return np.flatnonzero((inner > least) & (inner >= values[:-2]) & (inner > values[2:])) + 1
