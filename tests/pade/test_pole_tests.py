import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import eigvals, hankel

from pade_helpers import noise
from poletrack.pade import approximant, pole_tests, solve_window


def tone_in_noise(count, real, seed=0):
    tone = np.exp((0.9j - 1 / count) * np.arange(count))
    return (tone.real if real else tone) + 0.01 * noise(count, seed, real)


def pencil(s):
    n = len(s) // 2
    return eigvals(hankel(s[1 : n + 1], s[n:]), hankel(s[:n], s[n - 1 : -1]))


def distances(points, others):
    return np.abs(points[:, None] - others).min(axis=1)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("count", [16, 256])
def test_both_tests_follow_their_definitions_whichever_poles_are_asked_for(count, real):
    s, n, lost = tone_in_noise(count, real), count // 2, count // 8
    window = solve_window(s)
    z = window.poles
    expected = n * np.array(
        [
            distances(z, approximant(s, poles="dense").zeros),
            np.maximum(distances(z, pencil(s[lost:])), distances(z, pencil(s[:-lost]))),
        ]
    )
    together = pole_tests(window, np.arange(n))
    one_by_one = np.hstack([pole_tests(window, np.array([j])) for j in range(n)])
    np.testing.assert_allclose(together, expected, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(one_by_one, expected, rtol=1e-6, atol=1e-6)


def test_a_pole_whose_powers_overflow_is_not_taken_for_stable():
    s = noise(1024) / 1e3
    s[-12:] += 2.5 ** np.arange(-11, 1)
    window = solve_window(s)
    far = np.abs(window.poles).argmax(keepdims=True)
    assert abs(window.poles[far]) == pytest.approx(2.5, rel=0.05)
    assert pole_tests(window, far)[1] > 100  # Without its last eighth, the window has no such pole.


def test_the_signal_pole_is_the_most_stable():
    window = solve_window(tone_in_noise(256, real=False))
    _, instability = pole_tests(window, np.arange(128))
    assert window.poles[instability.argmin()] == pytest.approx(np.exp(0.9j - 1 / 256), abs=1e-3)


def test_a_breakdown_in_the_shortened_window_alone_is_survived():
    s = np.cos(np.pi / 64 * np.arange(256)) + 1e-3 * noise(256, real=True)
    s[32] = 0
    window = solve_window(s)
    signal_pole = np.abs(window.poles - np.exp(1j * np.pi / 64)).argmin(keepdims=True)
    assert window.fallback == 0
    assert pole_tests(window, signal_pole)[1] < 0.05


def test_results_do_not_depend_on_memory_alignment():
    s = np.round(4 * noise(300, real=True))
    s[0] = 0
    outcomes, clutter = set(), []
    for offset in range(8):
        clutter.append(np.empty(7 * offset + 1))
        moved = np.append(np.zeros(offset), s)[offset:]
        window = solve_window(moved)
        parts = window.poles, window.amplitudes, *pole_tests(window, np.arange(5))
        outcomes.add(b"".join(part.tobytes() for part in parts))
    assert len(outcomes) == 1


def test_another_process_needs_no_more_kernels_and_gets_the_same_bits():
    program = """
import gc
import numpy as np
from numba.core.registry import CPUDispatcher
from poletrack import pade
pade.pole_tests(window := pade.solve_window(np.sin(np.arange(128.0) ** 2)), np.arange(2))
window.zeros
kernels = [each for each in gc.get_objects() if issubclass(type(each), CPUDispatcher)]
count = lambda: sum(len(each.signatures) for each in kernels)
before, k = count(), np.arange(200)
for s in (0.0 * k, np.sin(k), np.exp(1j * k * k), 1.0 * (k > 50), np.cos(k * k)):
    window = pade.solve_window(s)
    pade.pole_tests(window, np.arange(len(window.poles), dtype=np.int32)[::9])
print(count() - before, window.poles.tobytes().hex())
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    poles = solve_window(np.cos(np.arange(200) ** 2)).poles
    assert output.stdout.decode().split() == ["0", poles.tobytes().hex()]
