"""Leaks in pipes that TSNet simulated, and in those of linear theory."""

import numpy as np
import pytest

import poletrack
from benchmarks import _pipes
from detecting import ROOT, of_kind
from piping import RATE, leak, pulses
from poletrack import SettingsError

CONFIG = ROOT / "configs" / "pipe-leak.toml"
BORE = np.pi * 0.1**2 / 4


def events(head, rate=RATE, **settings):
    return poletrack.track(head, rate, config=CONFIG, **settings).events


@pytest.fixture
def replay(recordings):
    with np.load(recordings / "pipe" / "tsnet_ringdowns.npz") as file:
        ring_downs = dict(file)
    random = np.random.default_rng(0)
    return lambda *names: events(_pipes.replay([ring_downs[x] for x in names], random), _pipes.RATE)


@pytest.mark.parametrize("share", [0.0003, 0.001])
@pytest.mark.parametrize("position", [100, 350])
def test_tsnets_leaks_are_placed_and_sized(replay, position, share):
    name = f"leak_at_{position}m_area_{share}"
    (event,) = of_kind("leak", replay(*["sound"] * 12, *[name] * 10))
    assert event["position"] == pytest.approx(position, abs=20)
    assert event["area"] == pytest.approx(share * BORE, rel=0.25)
    assert abs(event["position"] - position) < 3 * event["position_std"] < 60


@pytest.mark.parametrize(
    "name", ["leak_at_250m_area_0.0003", "leak_at_250m_area_0.001", "more_demand"]
)
def test_what_damps_all_harmonics_alike_has_no_place(replay, name):
    shift, doubt = replay(*["sound"] * 12, *[name] * 10)
    assert (shift["kind"], doubt["kind"], doubt["change"]) == ("shift", "leak", "or_friction")
    assert np.isnan(doubt["position"])


def test_sound_hours_are_quiet(replay):
    assert len(replay(*["sound"] * 120)) == 0


def test_a_leak_that_grows_is_reported_with_its_whole_area_and_its_repair_is_none():
    head = pulses((10, 0), (9, leak(320, 0.0005)), (9, leak(320, 0.001)), (9, 0))
    found = of_kind("leak", events(head))
    assert found["area"] == pytest.approx([0.0005 * BORE, 0.001 * BORE], rel=0.1)
    assert found["position"] == pytest.approx([320, 320], abs=10)


def test_a_leak_is_placed_after_the_friction_has_changed():
    doubt, found = of_kind("leak", events(pulses((10, 0), (9, 0.03), (9, 0.03 + leak(150, 0.001)))))
    assert (doubt["change"], found["change"]) == ("or_friction", "")
    assert found["position"] == pytest.approx(150, abs=10)


def test_between_two_reservoirs_the_mirror_place_fits_too():
    head = pulses((10, 0), (9, leak(420, 0.001, (2, 4, 6))), quarters=(2, 4, 6))
    settings = {"pipe": {"ends": "reservoir-reservoir"}, "band": (0.5, 3.5)}
    (event,) = of_kind("leak", events(head, **settings))
    assert (event["change"], event["position"]) == ("ambiguous", pytest.approx(80, abs=10))


def test_a_band_that_misses_the_harmonics_is_refused():
    with pytest.raises(SettingsError, match=r"rings from 1 to 5 Hz: widen 'band'"):
        events(np.zeros(999), pipe={"length": 250})


def test_a_pipe_of_the_wrong_length_gets_a_note():
    notes = poletrack.track(pulses((12, 0)), RATE, config=CONFIG, pipe={"length": 700}).notes
    assert [note for note in notes if "too few ring-downs at 0.357 or 1.07" in note]
