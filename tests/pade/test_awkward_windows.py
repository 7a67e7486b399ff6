import numpy as np
import pytest
from scipy import signal

from pade_helpers import assert_same_points, noise, true_backward_error
from poletrack.pade import _dense, approximant, pole_tests, solve_window

K = np.arange(256)


def pair(frequency, damping=0.0):
    return list(np.exp([-damping + 2j * np.pi * frequency, -damping - 2j * np.pi * frequency]))


def tone(frequency, damping=0.0):
    return np.exp(-damping * K) * np.cos(2 * np.pi * frequency * K + 1)


NOISE_FREE = {
    "sine from zero": (np.sin(2 * np.pi * 0.07 * K), pair(0.07)),
    "quarter of the rate": (np.cos(np.pi / 2 * K), pair(0.25)),
    "few modes": (
        tone(0.01, 0.02) + 0.1 * tone(0.012) + tone(0.3, -0.01),
        pair(0.01, 0.02) + pair(0.012) + pair(0.3, -0.01),
    ),
    "offset": (1e6 + tone(0.11), [1, *pair(0.11)]),
    "offset, sine from zero": (1e6 + np.sin(2 * np.pi * 0.11 * K), [1, *pair(0.11)]),
    "complex": (np.exp((2j * np.pi * -0.2 - 0.03) * K), pair(-0.2, 0.03)[:1]),
    "constant": (np.full(256, 3.0), [1]),
    "Nyquist": ((-1.0) ** K, [-1]),
    "impulse": (1.0 * (K == 0), [0]),
    "silence": (np.zeros(256), []),
}


@pytest.mark.parametrize("name", NOISE_FREE)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_noise_free_windows_give_exactly_their_poles(name, scale):
    samples, poles = NOISE_FREE[name]
    a = approximant(scale * samples)
    assert_same_points(a.poles, np.array(poles), 1e-9)
    assert a.backward_error < 1e-11


@pytest.mark.parametrize("name", NOISE_FREE)
def test_the_poles_of_noise_free_windows_are_stable(name):
    samples, poles = NOISE_FREE[name]
    window = solve_window(samples / max(1, np.abs(samples).max()))
    doublet_distance, instability = pole_tests(window, np.arange(len(poles)))
    assert len(window.poles) == len(poles)
    assert np.isfinite(doublet_distance).all()
    assert (instability < 1e-6).all()


def test_a_leading_zero_sample_takes_one_zero_away():
    a = approximant(np.sin(0.4 * K))  # Z(w) = w sin(0.4) / (w^2 - 2 w cos(0.4) + 1)
    assert (len(a.poles), len(a.zeros), a.fallback) == (2, 0, "lower-degree")


@pytest.mark.parametrize("samples", [K >= 100, K == 77, K == 255, K, K < 100], ids=range(5))
def test_windows_with_multiple_poles_are_still_reproduced(samples):
    a = approximant(samples)
    assert np.isfinite(np.concatenate([a.poles, a.zeros, a.residues])).all()
    error = np.linalg.norm(a.reconstruct() - samples) / np.linalg.norm(samples)
    assert error == pytest.approx(a.backward_error, rel=1e-3, abs=1e-15)
    assert error < 1e-3


@pytest.mark.parametrize("count", [64, 256])
def test_small_integer_noise_is_repaired(count):
    windows = [np.round((1 + seed / 100) * noise(count, seed, real=True)) for seed in range(100)]
    results = [approximant(s) for s in windows]
    assert sum(a.fallback != "none" for a in results) > 20
    assert sum(true_backward_error(a) < 1e-8 for a in results) >= 95


def hard_window(kind, count, seed):
    k, hiss = np.arange(count), noise(count, seed, real=True)
    if kind == "clean tone":
        return np.cos(0.3 * k + seed) + 1e-5 * hiss
    if kind == "clean chirp":
        return np.cos(0.3 * k + 0.2 * k**2 / count + seed)
    if kind == "onset":
        since = np.maximum(k - count * (seed + 1) // 12, 0)
        return np.sin(0.7 * since) * np.exp(-3 * since / count)
    if kind == "integers":
        return np.round(hiss) / 4
    return signal.sosfilt(signal.butter(16, 0.2, output="sos"), noise(2 * count, seed, True))[
        count:
    ]


@pytest.mark.parametrize("kind", ["clean tone", "clean chirp", "onset", "integers", "low-passed"])
def test_streams_do_not_need_the_dense_fallback(kind):
    for seed in range(10):
        window = solve_window(hard_window(kind, 512, seed))
        assert window.fallback < 3
        assert window.backward_error < 2e-4
        assert np.isfinite(pole_tests(window, np.arange(4))).all()


def test_short_windows_fall_back_to_dense_methods():
    a = approximant(hard_window("clean chirp", 256, 0))
    assert a.fallback == "dense"
    assert a.backward_error < 1e-8


def test_long_windows_report_their_error_instead(monkeypatch):
    monkeypatch.delattr(_dense, "pencil_poles")
    s = hard_window("clean chirp", 2048, 0)
    a = approximant(s)
    assert a.fallback == "perturbed"
    error = np.linalg.norm(a.reconstruct() - s) / np.linalg.norm(s)
    assert 1e-8 < error == pytest.approx(a.backward_error)
