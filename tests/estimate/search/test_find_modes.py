"""`find_modes` and `classify_poles` on single windows."""

import numpy as np
import pytest

import poletrack
from poletrack import InputError, SettingsError, classify_poles, find_modes, synthesize
from signals import at_snr, mode, noise

N = 128
K = np.arange(N)


@pytest.mark.parametrize("is_complex", [False, True])
def test_columns_follow_the_formula(is_complex):
    rate, sign = 2000.0, -1 if is_complex else 1
    truth = [(sign * 310.0, 25.0, 2.0, 0.4, 0.0), (700.0, -8.0, 0.5, -2.0, 900.0)]
    samples = sum(
        amplitude * mode(N, f / rate, d / rate, phase, c / rate**2, is_complex=is_complex)
        for f, d, amplitude, phase, c in truth
    )
    modes = find_modes(samples, rate)
    found = modes[["frequency", "damping", "amplitude", "phase", "chirp_rate"]].tolist()
    np.testing.assert_allclose(found, truth, rtol=1e-7, atol=1e-7)
    assert modes["damping_ratio"][0] == pytest.approx(25 / np.hypot(25, 2 * np.pi * 310))
    assert modes["time"].tolist() == [0, 0]
    np.testing.assert_allclose(
        synthesize(modes, K / rate, is_complex=is_complex), samples, atol=1e-7
    )


@pytest.mark.parametrize("seed", range(5))
def test_fifteen_damped_modes_without_noise(seed):
    rng = np.random.default_rng(seed)
    frequencies, dampings = np.sort(rng.uniform(-0.5, 0.5, 15)), rng.uniform(0, 0.05, 15)
    samples = sum(
        rng.uniform(0.3, 1) * mode(N, f, d, rng.uniform(0, 6), is_complex=True)
        for f, d in zip(frequencies, dampings, strict=True)
    )
    modes = find_modes(samples)
    np.testing.assert_allclose(modes["frequency"], frequencies, atol=1e-3 / N)
    np.testing.assert_allclose(modes["damping"], dampings, atol=1e-3 / N)


AWKWARD = {
    "sine from zero": (np.sin(2 * np.pi * 0.1 * K), [0.1]),
    "quarter of the rate": (np.cos(np.pi / 2 * K), [0.25]),
    "exact quarter": (np.tile([1, 0, -1, 0], N // 4), [0.25]),
    "a few modes": (mode(N, 0.05, 0.01) + mode(N, 0.2, 0.03) + mode(N, 0.41), [0.05, 0.2, 0.41]),
    "half bins": (sum(mode(N, 0.2 + j / 256, phase=j) for j in range(3)), 0.2 + K[:3] / 256),
    "offset": (1e6 + mode(N, 0.13), [0.13]),
    "drift": (0.3 * K + mode(N, 0.13), [0.13]),
    "tiny": (1e-200 * mode(N, 0.13, 0.01), [0.13]),
    "huge": (1e200 * mode(N, 0.13, 0.01), [0.13]),
    "odd length": (mode(N - 1, 0.13), [0.13]),
    "Nyquist": ((-1.0) ** K, [0.5]),
    "float32": (mode(N, 0.125, phase=1).astype(np.float32), [0.125]),
    "silence": (np.zeros(N), []),
    "constant": (np.full(N, 0.1), []),
    "parabola": (K**2, []),
    "decay": (np.exp(-0.03 * K), []),
    "first impulse": (K == 0, []),
    "middle impulse": (K == 40, []),
}


@pytest.mark.parametrize(("samples", "frequencies"), AWKWARD.values(), ids=AWKWARD)
def test_awkward_windows_give_their_true_modes(samples, frequencies):
    modes = find_modes(samples)
    assert modes["frequency"].tolist() == pytest.approx(list(frequencies), abs=1e-7)
    assert np.isfinite(modes.tolist()).all()


def test_a_step_gives_only_finite_slow_modes():
    modes = find_modes(K > 50)
    assert np.isfinite(modes.tolist()).all()
    assert np.all(modes["amplitude"] < 20)


def test_classify_poles_marks_the_pair_of_each_mode():
    samples = at_snr(mode(N, 0.11) + mode(N, 0.3, 0.01), 50) + noise(np.random.default_rng(1), N)
    poles = classify_poles(samples, 1000)
    signal = poles[poles["is_signal"]]
    assert len(poles) == N // 2
    assert signal["frequency"] == pytest.approx([-300, -110, 110, 300], abs=1)
    assert signal["instability"].max() < np.quantile(poles["instability"], 0.15)
    assert set(signal["reason"]) == {"significant"}
    assert all("not significant" in reason for reason in poles["reason"][~poles["is_signal"]])
    assert find_modes(samples)["instability"] == pytest.approx(signal["instability"][2:])

    zeros = poletrack.pade.approximant(samples - samples.mean()).zeros
    nearest = np.abs(poles["pole"][:, None] - zeros).min(axis=1)
    np.testing.assert_allclose(poles["doublet_distance"], nearest * N / 2, atol=1e-4, rtol=1e-4)


def test_the_input_is_left_alone():
    samples = mode(N, 0.1) + 3
    samples.flags.writeable = False
    assert len(find_modes(samples[::-1])) == 1


@pytest.mark.parametrize("function", [find_modes, classify_poles])
@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.where(K == 7, np.nan, 1), "sample 7 is NaN"),
        (np.where(K == 9, -np.inf, 1), "sample 9 is infinite"),
        (np.ma.masked_equal(K, 3), "sample 3 is NaN"),
        (np.ones((N, 2)), r"shape is \(128, 2\)"),
        (np.ones(5), "too few"),
        (np.ones(20_000), "too many"),
        (["a"] * N, "numbers"),
        ([[1], [1, 2]], "ragged"),
    ],
)
def test_bad_samples_are_refused_with_the_cause(function, samples, cause):
    with pytest.raises(InputError, match=cause):
        function(samples)


@pytest.mark.parametrize(
    "option", [{"rate": 0}, {"rate": "fast"}, {"false_alarm": 1}, {"false_alarm": [0.1]}]
)
def test_bad_options_are_named(option):
    with pytest.raises(SettingsError, match=next(iter(option))):
        find_modes(mode(N, 0.1), **option)
