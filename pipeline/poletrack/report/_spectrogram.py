"""A spectrogram of the windows that were analysed, accumulated in bounded memory."""

import numpy as np
import scipy

from poletrack._numba import Floats, Indices, lean_kernel
from poletrack.core.settings import Plan
from poletrack.estimate import Batch

_COLUMNS = 1024
_LEAST_BINS, _MOST_BINS = 256, 2048
_MOST_CHANNELS = 16
"""The maximum number of channels of a joint stream whose power spectra are added together."""


class Spectrogram:
    """Accumulate the power spectra of a stream's windows into an image of fixed size.

    Each column is the mean of some consecutive windows. When the image is full, neighbouring
    columns are merged in pairs.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.windows = 0
        """The number of windows covered so far, including any that fell in gaps."""
        self.band = (0.0, plan.stream.rate / 2)
        self._bins = min(max(plan.length, _LEAST_BINS), _MOST_BINS)
        self._power = np.zeros((_COLUMNS, self._bins), np.float32)
        self._counts = np.zeros(_COLUMNS)
        self._per_column = 1
        self._units = np.zeros(plan.stream.width)
        self._taper, self._size, self._edges = np.empty(0), 0, np.empty(0, np.int64)

    def add(self, batch: Batch) -> None:
        if not self._size:
            self._lay_out(batch)
        self.windows = batch.first + len(batch)
        while self.windows > _COLUMNS * self._per_column:
            self._fold()
        columns = np.arange(batch.first, self.windows) // self._per_column
        np.add.at(self._counts, columns, 1.0)
        channels = batch.samples.swapaxes(0, 1) if batch.is_joint else [batch.samples]
        for channel, samples in enumerate(channels[:_MOST_CHANNELS]):
            spectra = self._spectra(samples, channel).view(np.float32)
            _add_power(self._power, columns, spectra, self._edges, np.empty(spectra.shape[1] // 2))

    def levels(self) -> tuple[np.ndarray, tuple[float, float]]:
        """Return the image in dB, and the times of its left and right edges.

        The image is indexed by frequency and then by time, and is NaN in gaps.
        """
        used = -(-self.windows // self._per_column)
        counts = np.where(self._counts[:used] > 0, self._counts[:used], np.nan)
        levels = 10 * np.log10(self._power[:used].T / counts + 1e-300)
        hop = (self.plan.window if self.windows == 1 else self.plan.hop) / self.plan.stream.rate
        first = self.plan.time(0) - hop / 2
        return levels, (first, first + used * self._per_column * hop)

    def _lay_out(self, batch: Batch) -> None:
        """Choose the FFT size, and the range of FFT bins that each row of pixels covers."""
        rate, length = self.plan.stream.rate / self.plan.decimation, batch.samples.shape[-1]
        self.band, self._taper = (batch.low * rate, batch.high * rate), np.blackman(length)
        least = max(2 * length, int(min(self._bins / (batch.high - batch.low), 16 * length)))
        self._size = 1 << (least - 1).bit_length()
        edges = np.linspace(batch.low, batch.high, self._bins + 1) * self._size
        self._edges = np.rint(edges).astype(np.int64)

    def _spectra(self, samples: np.ndarray, channel: int) -> np.ndarray:
        """Return the FFT of each tapered window of one channel.

        The samples are divided by the channel's peak amplitude in its first batch that has any
        signal, so that all channels have a similar weight.
        """
        samples = np.nan_to_num(samples) if self.plan.analysis.joint else samples
        is_complex = self.plan.is_complex
        if not self._units[channel]:
            swings = samples if is_complex else samples - samples.mean(axis=1, keepdims=True)
            self._units[channel] = abs(swings).max()
        padded = np.zeros((len(samples), self._size * (2 if is_complex else 1)), np.float32)
        numbers = np.ascontiguousarray(samples).view(np.float64)
        _put_tapered(padded, numbers, self._taper, self._units[channel] or 1.0)
        return scipy.fft.fft(padded.view(np.complex64)) if is_complex else scipy.fft.rfft(padded)

    def _fold(self) -> None:
        for array in (self._power, self._counts):
            array[: _COLUMNS // 2] = array[::2] + array[1::2]
            array[_COLUMNS // 2 :] = 0
        self._per_column *= 2


@lean_kernel
def _put_tapered(padded: np.ndarray, windows: Floats, taper: Floats, unit: float) -> None:
    """Write each window into `padded`, divided by `unit` and multiplied by `taper`.

    A real window has its mean removed first. A complex window is passed as interleaved real and
    imaginary parts, and keeps its mean.
    """
    factor = 1 / unit
    for j in range(len(windows)):
        window, row, mean = windows[j], padded[j], 0.0
        if len(window) == len(taper):
            for k in range(len(taper)):
                mean += window[k]
            mean /= len(taper)
            for k in range(len(taper)):
                row[k] = (window[k] - mean) * factor * taper[k]
        else:
            for k in range(len(window)):
                row[k] = window[k] * factor * taper[k // 2]


@lean_kernel
def _add_power(
    image: np.ndarray, columns: Indices, spectra: np.ndarray, edges: Indices, power: Floats
) -> None:
    """Add each window's power spectrum to its column of `image`.

    A pixel that covers several FFT bins takes their maximum. `power` is scratch space.
    """
    for j in range(len(spectra)):
        is_first = j == 0 or columns[j] != columns[j - 1]
        for k in range(len(power)):
            value = spectra[j, 2 * k] ** 2 + spectra[j, 2 * k + 1] ** 2
            # Clip the power so that it cannot overflow single precision. A plot is not harmed.
            power[k] = (0.0 if is_first else power[k]) + (value if value < 1e30 else 1e30)
        if j + 1 < len(spectra) and columns[j + 1] == columns[j]:
            continue
        k = edges[0] % len(power)
        for pixel in range(len(edges) - 1):
            highest = power[k]
            for _ in range(edges[pixel + 1] - edges[pixel]):
                highest, k = max(highest, power[k]), k + 1 if k + 1 < len(power) else 0
            image[columns[j], pixel] += highest
