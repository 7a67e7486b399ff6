"""The error and time of each peer at each setting tried, by which its best was chosen.

A peer takes samples and the true number of modes, and returns a table with `frequency`, `damping`
and `amplitude` in units of one sample. The defaults of its keywords are the chosen settings.
"""

import ctypes
import ctypes.util
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks._report import Report
from benchmarks._signals import errors_over_bound, rms, three_modes

SLOW = True

Method = Callable[..., np.ndarray]

_FOUND = np.dtype([(name, float) for name in ("frequency", "damping", "amplitude")])


def esprit(samples: np.ndarray, modes: int, *, rows: float = 1 / 2) -> np.ndarray:
    """ESPRIT as usually written: the full SVD of a Hankel matrix of half the window's length."""
    vectors = np.linalg.svd(_hankel(samples, rows), full_matrices=False)[0]
    return _from_subspace(samples, vectors[:, : _order(samples, modes)])


def gram_esprit(samples: np.ndarray, modes: int, *, rows: float = 1 / 3) -> np.ndarray:
    """ESPRIT on the leading eigenvectors of the Hankel matrix's Gram matrix."""
    hankel = np.ascontiguousarray(_hankel(samples, rows))
    leading = (len(hankel) - _order(samples, modes), len(hankel) - 1)
    vectors = scipy.linalg.eigh(hankel @ hankel.conj().T, subset_by_index=leading)[1]
    return _from_subspace(samples, vectors)


def iterative_esprit(
    samples: np.ndarray, modes: int, *, rows: float = 1 / 3, passes: int = 2, spare: int = 2
) -> np.ndarray:
    """ESPRIT by subspace iteration, with the Hankel products done by FFT: O(N log N)."""
    count, order = len(samples), _order(samples, modes)
    height = round(rows * count)
    forward, inverse = (
        (scipy.fft.fft, scipy.fft.ifft)
        if np.iscomplexobj(samples)
        else (scipy.fft.rfft, scipy.fft.irfft)
    )
    spectrum = forward(samples)

    def times_conjugate(vectors: np.ndarray, length: int) -> np.ndarray:
        return inverse(spectrum * forward(vectors, count).conj(), count)[:, :length]

    basis = _random_rows(order + spare, height)
    for _ in range(passes):
        image = times_conjugate(times_conjugate(basis, count - height + 1), height)
        basis = scipy.linalg.qr(image.T, mode="economic", check_finite=False)[0].T
    image = times_conjugate(basis, count - height + 1)
    leading = np.linalg.eigh(image @ image.conj().T)[1][:, -order:]
    return _from_subspace(samples, basis.T @ leading)


def fast_esprit(samples: np.ndarray, modes: int) -> np.ndarray:
    """Whichever of those two is the faster at this size."""
    longest = 128 if np.iscomplexobj(samples) else 256
    return (gram_esprit if len(samples) <= longest else iterative_esprit)(samples, modes)


def hlsvdpropy(
    samples: np.ndarray, modes: int, *, rows: float = 1 / 3, sparse: bool | None = None
) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # It imports the deprecated pkg_resources.
        from hlsvdpropy import hlsvdpro

    count = len(samples)
    sparse = count > 128 if sparse is None else sparse
    result = hlsvdpro(samples, _order(samples, modes), count - round(rows * count), sparse)
    frequency, growth, amplitude = result[2:5]
    return _table(samples, frequency, -growth, amplitude)


def pydmd(samples: np.ndarray, modes: int, *, rows: float = 1 / 3) -> np.ndarray:
    from pydmd import HankelDMD

    dmd = HankelDMD(svd_rank=_order(samples, modes), d=round(rows * len(samples)))
    with warnings.catch_warnings(action="ignore"):  # About the condition number.
        dmd.fit(samples[None])
    return _from_poles(samples, dmd.eigs, dmd.amplitudes * dmd.modes[0])


def harminv(
    samples: np.ndarray, modes: int | None, *, density: float = 0.4, once: bool = False
) -> np.ndarray:
    """Keep the modes that best match the samples or, given None, those within its default cuts."""
    library, count = _libharminv(), len(samples)
    signal = np.ascontiguousarray(samples.conj(), complex)  # Its sign is opposite to numpy's.
    lowest = -0.5 if np.iscomplexobj(samples) else 0.0
    basis = min(300, round(density * (0.5 - lowest) * count))
    highest = 0.5 + 2 * lowest / basis  # A full circle must not end where it starts.
    data = library.harminv_data_create(count, signal.ctypes.data, lowest, highest, basis)
    (library.harminv_solve_once if once else library.harminv_solve)(data)
    amplitude, rows = np.empty(1, complex), []
    for k in range(library.harminv_get_num_freqs(data)):
        frequency, damping = library.harminv_get_freq(data, k), library.harminv_get_decay(data, k)
        if modes or (
            library.harminv_get_freq_error(data, k) <= 0.1
            and np.pi * abs(frequency) >= 10 * abs(damping)
        ):
            library.harminv_get_amplitude(amplitude.ctypes.data, data, k)
            rows.append((frequency, damping, abs(amplitude[0])))
    library.harminv_data_destroy(data)
    table = _table(samples, *np.reshape(rows, (-1, 3)).T)
    # In noise, its own amplitudes often rank a spurious mode above a true one.
    exponents = np.outer(2j * np.pi * table["frequency"] - table["damping"], np.arange(count))
    waves = np.exp(exponents - exponents.real.max(axis=1, keepdims=True))
    match = np.abs(waves.conj() @ samples) / np.linalg.norm(waves, axis=1)
    return table[np.argsort(-match)[:modes]]


def interpolated_fft(
    samples: np.ndarray, modes: int, *, padding: int = 4, hann: bool = False
) -> np.ndarray:
    """A parabola through each of the highest peaks of the spectrum. It gives no damping."""
    count = len(samples)
    tapered = samples * 2 * np.hanning(count) if hann else samples
    spectrum = np.abs(scipy.fft.fft(tapered, padding * count)) / count
    before, after = np.roll(spectrum, 1), np.roll(spectrum, -1)
    peaks = np.flatnonzero((spectrum > before) & (spectrum >= after))
    if not np.iscomplexobj(samples):
        peaks = peaks[(peaks > 0) & (peaks < len(spectrum) // 2)]
    peaks = peaks[np.argsort(-spectrum[peaks])[:modes]]
    left, top, right = before[peaks], spectrum[peaks], after[peaks]
    frequency = (peaks + (right - left) / (4 * top - 2 * left - 2 * right)) / len(spectrum)
    return _table(samples, frequency - np.round(frequency), np.nan * top, top)


def description_length_order(samples: np.ndarray) -> int:
    """The number of modes by Wax and Kailath's MDL rule, for a peer that is not told it."""
    hankel = _hankel(samples, 1 / 3)
    powers = np.linalg.svd(hankel, compute_uv=False) ** 2
    (height, width), order = hankel.shape, np.arange(len(powers) // 2)
    misfit = [(height - k) * np.log(powers[k:].mean()) - np.log(powers[k:]).sum() for k in order]
    best = np.argmin(width * np.array(misfit) + order * (2 * height - order) * np.log(width) / 2)
    return int(best if np.iscomplexobj(samples) else (best + 1) // 2)


PEERS: dict[str, Method] = {
    "ESPRIT": esprit,
    "fast ESPRIT": fast_esprit,
    "hlsvdpropy": hlsvdpropy,
    "PyDMD": pydmd,
    "harminv": harminv,
    "FFT": interpolated_fft,
}

_TRIED: dict[str, list[Method]] = {
    "ESPRIT": [partial(esprit, rows=1 / n) for n in (2, 3)],
    "fast ESPRIT": [partial(gram_esprit, rows=1 / n) for n in (3, 4, 8)]
    + [partial(iterative_esprit, passes=n) for n in (1, 2, 3)],
    "hlsvdpropy": [
        partial(hlsvdpropy, rows=1 / n, sparse=s) for n in (2, 3) for s in (False, True)
    ],
    "PyDMD": [partial(pydmd, rows=1 / n) for n in (2, 3, 4)],
    "harminv": [partial(harminv, density=d) for d in (0.3, 0.4, 0.5, 1.1)]
    + [partial(harminv, once=True)],
    "FFT": [partial(interpolated_fft, padding=n, hann=h) for n in (2, 4) for h in (False, True)],
}


@cache
def available() -> dict[str, Method]:
    """The peers that run here. Says why any other does not."""
    working = {}
    for name, peer in PEERS.items():
        try:
            peer(np.cos(np.arange(64.0)), 1)
        except ImportError as error:
            print(f"Skipping {name}: {error}. See docs/method/accuracy.md for how to install it.\n")
        else:
            working[name] = peer
    return working


def run(report: Report) -> None:
    rng = np.random.default_rng(0)
    sizes = {128: 150, 256: 40, 1024: 10}
    cases = {n: [three_modes(rng, n, k % 2 == 1, 25) for k in range(sizes[n])] for n in sizes}
    rows = []
    for name in available():
        for peer in _TRIED[name]:
            assert isinstance(peer, partial)
            settings = (f"{key}={value:.2g}" for key, value in peer.keywords.items())
            row: list[object] = [peer.func.__name__, ", ".join(settings)]
            for windows in cases.values():
                start = time.process_time()
                results = [peer(case.samples, 3) for case in windows]
                seconds = (time.process_time() - start) / len(windows)
                errors = errors_over_bound(windows, results)
                found = len(errors) / 3 / len(windows)
                row += [f"{found:.0%}, {rms(errors)[0]:.2f}", 1e3 * seconds]
            rows.append(row)
    columns = [label for n in sizes for label in (f"N = {n}: found, error over bound", "ms")]
    report.table(("peer", "settings", *columns), rows)


def _order(samples: np.ndarray, modes: int) -> int:
    return modes if np.iscomplexobj(samples) else 2 * modes


def _hankel(samples: np.ndarray, rows: float) -> np.ndarray:
    return sliding_window_view(samples, round(rows * len(samples))).T


@cache
def _random_rows(count: int, length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((count, length))


def _from_subspace(samples: np.ndarray, basis: np.ndarray) -> np.ndarray:
    solve = partial(scipy.linalg.lstsq, lapack_driver="gelsy", check_finite=False)
    poles = np.linalg.eigvals(solve(basis[:-1], basis[1:])[0]).astype(complex)
    powers = np.vander(poles, len(samples), increasing=True).T
    return _from_poles(samples, poles, solve(powers, samples)[0])


def _from_poles(samples: np.ndarray, poles: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    frequency = np.angle(poles) / (2 * np.pi)
    return _table(samples, frequency, -np.log(np.abs(poles)), np.abs(amplitudes))


def _table(
    samples: np.ndarray, frequency: np.ndarray, damping: np.ndarray, amplitude: np.ndarray
) -> np.ndarray:
    table = np.empty(len(frequency), _FOUND)
    table["frequency"], table["damping"], table["amplitude"] = frequency, damping, amplitude
    if not np.iscomplexobj(samples):
        table = table[frequency > 0]
        table["amplitude"] *= 2
    return table


@cache
def _libharminv() -> ctypes.CDLL:
    if not (name := ctypes.util.find_library("harminv")):
        raise ImportError("libharminv is not installed")
    library = ctypes.CDLL(name)
    pointer, integer, double = ctypes.c_void_p, ctypes.c_int, ctypes.c_double
    signatures: dict[str, tuple[Any, ...]] = {
        "data_create": (pointer, integer, pointer, double, double, integer),
        "data_destroy": (None, pointer),
        "solve": (None, pointer),
        "solve_once": (None, pointer),
        "get_num_freqs": (integer, pointer),
        "get_freq": (double, pointer, integer),
        "get_decay": (double, pointer, integer),
        "get_freq_error": (double, pointer, integer),
        "get_amplitude": (None, pointer, pointer, integer),
    }
    for suffix, (result, *arguments) in signatures.items():
        function = getattr(library, f"harminv_{suffix}")
        function.restype, function.argtypes = result, arguments
    return library
