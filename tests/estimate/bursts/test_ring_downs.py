"""The ring-down of a coincidence, against poles that are known."""

import numpy as np
import pytest
from benchmarks.ringdowns import (
    REMNANTS,
    TIMES,
    damped,
    detected,
    one_body,
    real_events,
    scores,
    stretched,
)


def assert_honest(wave, pole, snr):
    events = detected(np.random.default_rng(snr), wave, snr, 16)
    assert len(events) >= 15
    assert np.isfinite(events["ringdown_snr_db"]).all()
    errors = scores(events, *pole)
    assert errors.shape[1] >= (15 if snr > 20 else 8)
    assert np.mean(abs(errors) < 1.96) >= 0.85
    if snr > 20:
        assert np.nanmedian(events["ringdown_damping"]) == pytest.approx(pole[1], rel=0.15)
        assert np.nanmedian(events["ringdown_damping_std"]) < 0.3 * pole[1]


@pytest.mark.parametrize(("shape", "snr"), [(one_body, 12), (one_body, 25), (damped, 25)])
def test_the_damping_has_no_bias_and_honest_errors(shape, snr):
    assert_honest(shape(150, 140), (150, 140), snr)


def test_so_it_is_for_numerical_relativity(recordings):
    assert_honest(stretched(recordings, 190), (190, 190), 25)


def test_a_damped_sinusoid_rings_with_nearly_all_its_energy():
    """The fit leaves out half a cycle, in which this one loses 0.43 dB."""
    events = detected(np.random.default_rng(0), damped(200, 20), 30, 3)
    assert events["ringdown_snr_db"] == pytest.approx(events["snr_db"] - 0.43, abs=0.5)


@pytest.mark.parametrize(
    "wave",
    [
        one_body(900, 850),
        np.cos(2 * np.pi * 250 * (TIMES + 0.2) ** 2 / 0.4) * (abs(TIMES + 0.1) < 0.1),
    ],
    ids=["it rings above the band", "a sweep that just stops"],
)
def test_what_the_data_cannot_say_is_nan(wave):
    events = detected(np.random.default_rng(0), wave, 30, 4)
    assert len(events) >= 3
    assert np.isnan(events["ringdown_damping"]).all()


def test_real_mergers_agree_with_their_remnants(recordings):
    beyond = 0
    for name, events in real_events(recordings):
        assert events["time"] == pytest.approx([16], abs=0.15)
        beyond += (abs(scores(events, *REMNANTS[name])) > 2).any()
    assert beyond <= 1
