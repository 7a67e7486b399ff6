"""The alarm for a damping ratio below a limit."""

from itertools import accumulate

import numpy as np
import pytest
from benchmarks._structures import swinging_grid

import poletrack
from detecting import ROOT, noise, strike

RATE = 10
MINUTE = 60 * RATE


def grid(minutes, ratios, seed=0):
    """A mode at 0.3 Hz whose damping ratio runs straight between those at these minutes."""
    course = np.interp(np.arange(minutes[-1] * MINUTE) / MINUTE, minutes, ratios)
    return swinging_grid(np.random.default_rng(seed), course, RATE)


def alarms(samples):
    return poletrack.track(samples, RATE, config=ROOT / "configs" / "grid-damping.toml").events


def test_a_fall_raises_one_alarm_soon_after_it_crosses_the_limit():
    delays = []
    for seed in range(5):
        (event,) = alarms(grid([15, 35, 60], [0.1, 0.02, 0.02], seed))
        assert (event["kind"], event["change"]) == ("shift", "low_damping")
        assert event["frequency"] == pytest.approx(0.3, rel=0.03)
        delays.append((event["time"] + event["duration"] / 2) / 60 - 27.5)
    assert min(delays) > 0
    assert np.median(delays) < 12


def test_a_mode_that_has_recovered_raises_another():
    minutes = [20, 21, 60, 61, 85]
    assert len(alarms(grid(minutes, [0.02, 0.1, 0.1, 0.02, 0.02]))) == 2


def test_steady_hours_raise_none():
    assert len(alarms(grid([240], [0.1]))) == 0


@pytest.mark.parametrize("machine", ["steady", "switched", "wandering"])
def test_a_machines_harmonic_raises_none(machine):
    samples = grid([70], [0.1])
    t = np.arange(len(samples)) / RATE
    phase = 2 * np.pi * 1.1 * t + (machine == "wandering") * 8 * np.sin(t / 100)
    is_on = (t % 1500 < 700) | (machine != "switched")
    samples += samples.std() * np.outer(np.cos(phase) * is_on, [1, 1, 0.5, 0])
    assert len(alarms(samples)) == 0


@pytest.mark.parametrize(("damping", "count"), [(0.5, 1), (4.0, 0), (0.0, 0)])
def test_without_ambient_only_a_free_decay_is_judged(damping, count):
    samples = strike(noise(8, level=0.005), 1, 50, damping)
    events = poletrack.track(samples, 1000, shift={"least_damping_ratio": 0.005}).events
    assert np.sum(events["change"] == "low_damping") == count


@pytest.mark.parametrize("ratio", [0.001, 0, -0.001])
def test_a_mode_that_suddenly_loses_all_its_damping_is_no_harmonic(ratio):
    for seed in range(4):
        poles = np.exp(2 * np.pi * 0.3 / RATE * (1j - np.repeat([0.1, ratio], 15 * MINUTE)))
        forces, noise = np.random.default_rng(seed).standard_normal((2, len(poles)))
        swings = accumulate(
            zip(poles, forces, strict=True), lambda x, y: x * y[0] + y[1], initial=0j
        )
        assert list(alarms(np.imag(list(swings))[1:] + 0.5 * noise)["change"]) == ["low_damping"]
