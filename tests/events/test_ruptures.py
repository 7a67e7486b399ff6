"""Falls of pressure that reach two sensors, in a real pipeline and in simulated ones."""

from itertools import permutations

import numpy as np
import pytest
from benchmarks._water_hammer import MAIN, ramp, ruptured

import poletrack
from detecting import ROOT, as_set
from poletrack import SettingsError
from poletrack.core.settings import Analysis, Plan, Stream
from poletrack.core.tables import Event, in_words
from poletrack.events import EventDetector
from poletrack.stream.conditioning import FrontFinder

CONFIG = ROOT / "configs" / "pipe-rupture.toml"
TIMES = np.arange(5000) / MAIN.rate


def events(heads, **settings):
    return poletrack.track(heads, MAIN.rate, config=CONFIG, **settings).events


def burst(place=900, share=0.05, **options):
    return ruptured(np.random.default_rng(0), place, share, **options)


def quiet():
    return 60 + 0.02 * np.random.default_rng(1).standard_normal((len(TIMES), 2))


def real(recordings, name, length):
    pipe = {"length": length, "wave_speed": 1000, "sensors": {"*:A": 0, "*:B": length}}
    file = recordings / "fronts" / f"{name}.csv"
    result = poletrack.track(file, pipe=pipe)
    first = np.datetime64(file.read_text().splitlines()[1].split(",")[0]).astype(float)
    return result.events, result.events["time"] - first


def test_the_real_pipeline_that_was_drained_three_times(recordings):
    """The times are model-labelled. The fuel was let out near A."""
    found, times = real(recordings, "drained_three_times", 11_300)
    assert found["change"].tolist() == ["rupture"] * 3
    assert times == pytest.approx([1882, 2423, 2843], abs=2)
    assert found["position"].max() < 2000


def test_the_real_pipeline_that_goes_on_ringing(recordings):
    found, times = real(recordings, "drained_and_ringing", 22_000)
    assert times[0] == pytest.approx(1222, abs=2)
    assert found["at_sensor"][0] == "drained_and_ringing:B"


@pytest.mark.parametrize(("name", "length"), [("sound_north", 11_300), ("sound_south", 22_000)])
def test_the_real_pipeline_when_it_is_sound(recordings, name, length):
    assert len(real(recordings, name, length)[0]) == 0


@pytest.mark.parametrize(("place", "opening"), [(700, 0.02), (1200, 0.3), (1700, 1.0)])
def test_an_outflow_is_one_event_at_its_place(place, opening):
    (event,) = events(burst(place, opening=opening))
    assert (event["kind"], event["change"], event["at_sensor"]) == ("leak", "rupture", "")
    assert abs(event["position"] - place) < min(25, 3 * event["position_std"])
    assert event["delay"] == pytest.approx((2400 - 2 * place) / 1000, abs=0.05)
    assert event["time"] == pytest.approx(80 + min(place - 500, 1900 - place) / 1000, abs=0.06)


def test_an_outflow_beyond_a_sensor_says_so():
    (event,) = events(burst(300))
    assert (event["at_sensor"], event["position"]) == ("samples:0", pytest.approx(500, abs=15))
    assert "at samples:0 or beyond" in in_words(Event._make(event.tolist()))


@pytest.mark.parametrize("closing", [0.02, 1.0])
def test_a_valve_that_closes_and_its_echoes_raise_nothing(closing):
    heads = MAIN.heads(0.5 - 0.05 * ramp(TIMES, 50, closing), (500, 1900))
    assert len(events(heads + quiet() - 60)) == 0


@pytest.mark.parametrize(
    "disturbance",
    [
        -5.0 * (abs(TIMES - 70) < 0.15)[:, None],
        5.0 * (abs(TIMES - 70) < 0.5)[:, None],
        -0.1 * TIMES[:, None],
        np.outer(TIMES > 70, [-5, 0]),
        -5.0 * (TIMES[:, None] > [70, 73]),
        -0.3 * np.floor(TIMES[:, None] / 9 + [0, 0.1]),
    ],
    ids=["spike", "upward spike", "drift", "one sensor", "too far apart", "coarse sensors"],
)
def test_what_is_no_outflow_raises_nothing(disturbance):
    assert len(events(quiet() + disturbance)) == 0


def test_a_hole_at_the_arrival_widens_the_error():
    heads = burst(900)
    heads[4010:4035, 0] = np.nan
    (event,) = events(heads)
    assert 25 < event["position_std"] > abs(event["position"] - 900) / 3


def test_an_echo_is_not_taken_for_a_front_that_was_lost_in_a_gap():
    heads = burst(900)
    heads[3500:4300] = np.nan
    assert "leak" not in events(heads)["kind"]


@pytest.mark.parametrize("place", [800, 1200, 1500])
def test_three_sensors_give_one_event_in_whatever_order_they_are_heard(place):
    places = {"a": 500, "b": 1200, "c": 1900}
    analysis = Analysis.checked({"pipe": {"length": 2000, "wave_speed": 1000, "sensors": places}})
    plans = {name: Plan(Stream(name, MAIN.rate), analysis) for name in places}
    heads = dict(zip(places, burst(place, sensors=(500, 1200, 1900)).T, strict=True))
    fronts = {name: FrontFinder(plans[name], name).push(heads[name], 0) for name in places}
    outcomes = []
    for order in permutations(places):
        detector = EventDetector(analysis)
        for plan in plans.values():
            detector.open(plan)
        tables = [detector.take(name, front) for name in order for front in fronts[name]]
        (event,) = np.concatenate(tables)
        assert event["position"] == pytest.approx(place, abs=15)
        outcomes.append(as_set(*tables))
    assert outcomes == outcomes[:1] * 6


def test_a_joint_tracker_finds_the_same_in_any_chunks_and_across_saves():
    heads, tracker, found = burst(), poletrack.Tracker(MAIN.rate, CONFIG, joint=True), []
    for chunk in np.array_split(heads, 23):
        tracker.push(chunk)
        found.append(tracker.events)
        tracker = poletrack.Tracker.load(tracker.save())
    assert as_set(*found) == as_set(events(heads, joint=True))
    assert np.concatenate(found)["position"] == events(heads)["position"]


def test_the_picture_has_both_pressures(tmp_path):
    figure = poletrack.track(burst(), MAIN.rate, config=CONFIG).plot(tmp_path / "pipe.png")
    assert figure.axes[-1].get_legend_handles_labels()[1] == ["samples:0", "samples:1"]


def test_a_sensor_that_matches_nothing_gets_a_note():
    result = poletrack.track(quiet(), 50, config=CONFIG, pipe={"sensors": {"*0": 0, "outlet": 9}})
    assert [note for note in result.notes if "'outlet' matches no stream" in note]


@pytest.mark.parametrize(
    ("sensors", "cause"),
    [
        ({"a": 5}, "give a second place"),
        ({"a": 0, "b": 2500}, "not on the pipe"),
        ([0, 900], "give a table of globs"),
        ({}, "give 'head' and 'diameter'"),
    ],
)
def test_sensors_that_cannot_work_are_refused(sensors, cause):
    with pytest.raises(SettingsError, match=cause):
        events(quiet(), pipe={"sensors": sensors})
