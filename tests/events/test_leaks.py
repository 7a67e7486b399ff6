"""Leaks in pipes that TSNet simulated, and in those of linear theory."""

import numpy as np
import pytest
from benchmarks._water_hammer import pulsed, unpulsed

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
    assert len(replay(*["sound"] * 240)) == 0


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


def test_between_two_valves_the_pressure_has_the_shape_of_a_cosine():
    extra = leak(250, 0.001, (2, 2, 2)) * np.cos(np.pi * np.arange(1, 4) * 80 / 500) ** 2
    head = pulses((10, 0), (9, extra), quarters=(2, 4, 6))
    (event,) = of_kind("leak", events(head, pipe={"ends": "valve-valve"}))
    assert (event["change"], event["position"]) == ("ambiguous", pytest.approx(80, abs=10))


@pytest.mark.parametrize("band", [(0.25, 3.0), (0.25, 4.75)], ids=["3 harmonics", "5 harmonics"])
@pytest.mark.parametrize(
    "change", [{"draw": 150}, {"leak": 175}, {"leak": 425}, {"leak": 350, "demand": 3}], ids=str
)
def test_a_place_is_that_of_a_true_leak(change, band):
    (event,) = of_kind("leak", events(pulsed(np.random.default_rng(0), **change), 40, band=band))
    if np.isfinite(event["position"]):
        assert abs(event["position"] - change["leak"]) < 3 * event["position_std"]
    else:
        assert "draw" in change or band[1] == 3


def test_a_leak_that_came_with_more_demand_is_placed_when_the_demand_goes_back():
    small = leak(150, 0.0003)
    found = of_kind("leak", events(pulses((10, 0), (9, 0.12 + small), (9, small))))
    assert found["change"].tolist() == ["or_friction", ""]
    assert found["position"][1] == pytest.approx(150, abs=15)


@pytest.mark.parametrize(
    ("extra", "quarters"),
    [(leak(150, 0.001), (1, 2.97, 4.68)), (np.array([0.004, 0.02, 0.05]) * (1 + 1j), (1, 3, 5))],
    ids=["a branch", "a wall that creeps"],
)
def test_what_no_leak_explains_has_no_place(extra, quarters):
    (event,) = of_kind("leak", events(pulses((10, 0), (9, extra), quarters=quarters)))
    assert (event["change"], np.isnan(event["position"])) == ("unexplained", True)


def test_flow_noise_takes_the_place_of_pulses(tmp_path):
    head = unpulsed(np.random.default_rng(0), 4, leak=350)
    settings = {"ambient": True, "window": "10min", "hop": "10min", "baseline": "2h"}
    result = poletrack.track(head, 10, config=CONFIG, **settings)
    assert of_kind("leak", result.events)["position"][-1] == pytest.approx(350, abs=25)
    labels = result.plot(tmp_path / "pipe.png").axes[-1].get_legend_handles_labels()[1]
    assert labels == ["the leak's pattern", "measured"]


def test_a_band_that_misses_the_harmonics_is_refused():
    with pytest.raises(SettingsError, match=r"rings from 1 to 5 Hz: widen 'band'"):
        events(np.zeros(999), pipe={"length": 250})


def test_a_pipe_of_the_wrong_length_gets_a_note():
    notes = poletrack.track(pulses((12, 0)), RATE, config=CONFIG, pipe={"length": 700}).notes
    assert [note for note in notes if "too few ring-downs at 0.357 or 1.07" in note]
