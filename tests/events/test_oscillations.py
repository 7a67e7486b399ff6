"""Lines that rise far above the usual level."""

import numpy as np
import pytest
from benchmarks._weather import CONFIGS, grid_samples

import poletrack

BOTH = pytest.mark.parametrize("config", ["grid-oscillation", "grid-damping"])


def events_of(samples, config, rate=30, **settings):
    return poletrack.track(samples, rate, config=CONFIGS / f"{config}.toml", **settings).events


@BOTH
def test_each_of_two_forced_swells_is_one_event_and_the_hours_round_them_raise_none(config):
    rng = np.random.default_rng(0)
    events = events_of(np.append(grid_samples(rng, 1, 8), grid_samples(rng, 1, 8)), config)
    assert events["change"].tolist() == ["oscillation"] * 2
    assert events["frequency"] == pytest.approx([0.63] * 2, abs=0.03)
    known_at = events["time"] + (300 if config == "grid-damping" else 5)
    assert known_at == pytest.approx([1800, 5400], abs=240)


@BOTH
def test_a_line_that_stays_is_one_event(config):
    samples = grid_samples(np.random.default_rng(1), 1.2)
    samples[54_000:] += 8 * np.sin(2 * np.pi * 1.2 / 30 * np.arange(len(samples) - 54_000))
    assert events_of(samples, config)["change"].tolist() == ["oscillation"]


def test_a_ring_down_after_a_fault_is_a_burst():
    samples, since = grid_samples(np.random.default_rng(2), 0.5), np.arange(1800) / 30
    samples[27_000:28_800] += 60 * np.exp(-0.3 * since) * np.sin(2 * np.pi * 0.7 * since)
    assert events_of(samples, "grid-oscillation")["kind"].tolist() == ["burst"]


@pytest.mark.parametrize(
    ("config", "slower"),
    [("grid-oscillation", {"window": "1min", "hop": "10s"}), ("grid-damping", {})],
)
def test_both_oscillations_before_the_iberian_blackout(recordings, config, slower):
    """They are published as from 12:03, at 0.6 Hz, which is aliased here, and 12:19, at 0.2 Hz."""
    file = recordings / "weather" / "toledo.csv"
    events = events_of(file, config, None, channel=0, band=(0.05, 0.24), **slower)
    shifts = events[events["kind"] == "shift"]
    assert shifts["change"].tolist() == ["oscillation"] * 2
    known_at = (shifts["time"] + (30 if slower else 300)) % 3600 / 60  # at the window's end
    assert known_at - [3, 19] == pytest.approx([1.5, 1.5], abs=1.5)
    assert shifts["frequency"] == pytest.approx([0.13, 0.21], abs=0.02)
