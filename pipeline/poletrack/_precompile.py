"""Compile and cache every numba kernel, when building a wheel or a container image.

Run it as ``python -m poletrack._precompile``.
"""

import warnings

import numpy as np

from poletrack import estimate, pade, stream
from poletrack._run import track


def compile_all() -> None:
    """Compile all kernels by running every feature once, on real and on complex samples."""
    stream.compile_kernels({"ambient", "lookahead"})
    rng, times = np.random.default_rng(0), np.arange(8192)
    noise = rng.standard_normal((len(times), 4)).view(complex)
    burst = 20 * np.exp(1j * times - ((times - 6000) / 8) ** 2)
    channels = noise + (3 * np.exp(0.7j * times) + burst)[:, None]
    channels[3000] = np.nan
    crowd = np.exp(1j * np.outer(times[:512], rng.uniform(0, 2 * np.pi, 90))).sum(axis=1)
    for part in (np.real, np.asarray):
        samples = part(channels)
        track(samples, 1, window=64, whiten=True, coincidence={"delay": 1}).synthesize()
        track(samples, 1, window=64, band=(0.1, 0.13), joint=True).synthesize()
        track(samples[:2048], 1, window=2048, ambient=True, joint=True)
        for window in (part(crowd + 0.01 * noise[:512, 0]), samples[:64, 0], samples[5900:6100, 0]):
            estimate.find_modes(window, 1, max_modes=1)
            estimate.find_modes(window, 1, method="pade")
            estimate.classify_poles(window, 1)
            pade.approximant(window)
    track(channels[:512, 0], 1, window="auto")
    # The poles of this series need iterative refinement, which has kernels of its own.
    pade.approximant(np.cos(times[:256] ** 2 / 3) * 0.5 ** times[:256])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    compile_all()
