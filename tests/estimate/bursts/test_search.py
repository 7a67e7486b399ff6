"""The search of whitened samples, on simulated sensors whose signals have a known SNR."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import poletrack
from detecting import ROOT, as_set, example, of_kind
from poletrack.core import save_state
from poletrack.core.settings import Analysis, Plan, Ranking, Stream
from poletrack.estimate.bursts import PEAK, Trigger, best_match, chance_rate
from poletrack.stream._framer import Framer

RATE, SECONDS = 1024, 24
TIME = np.arange(SECONDS * RATE) / RATE
SETTINGS = {
    "band": (30, 400),
    "whiten": True,
    "window": 64,
    "burst": {"snr_db": 16.0},
    "coincidence": {"delay": "10ms", "snr_db": 18.0},
}


def ring(snr, at=12.0, frequency=150.0, damping=40.0, phase=0.0):
    """In white noise of variance 1, a matched filter's SNR is the root of the energy."""
    since = (TIME - at).clip(0)
    wave = (at <= TIME) * np.exp(-damping * since) * np.cos(2 * np.pi * frequency * since + phase)
    return snr * wave / np.linalg.norm(wave)


def sensors(*signals, seed=0):
    """Each is coloured and scaled as a whole, which leaves its SNR."""
    white = np.random.default_rng(seed).standard_normal((len(signals), len(TIME)))
    coloured = signal.lfilter([1], [1, -0.9], white + signals)
    return {name: 1e3**k * coloured[k] + 50 for k, name in enumerate("abc"[: len(signals)])}


def search(streams, /, **coincidence):
    chosen = SETTINGS | {"coincidence": SETTINGS["coincidence"] | coincidence}
    return poletrack.track(streams, RATE, **chosen)


def coincidences(streams, /, **coincidence):
    return of_kind("coincidence", search(streams, **coincidence).events)


def test_snr_delay_and_ring_down_are_true_within_their_errors():
    events = []
    for seed in range(12):
        streams = sensors(ring(20), ring(14, at=12.006, phase=seed), seed=seed)
        (event,) = coincidences(streams)
        events.append(event)
    events = np.array(events)
    assert np.median(10 ** (events["snr_db"] / 20)) == pytest.approx(np.hypot(20, 14), rel=0.07)
    assert events["time"] == pytest.approx(12.002, abs=0.004)
    assert events["delay"] == pytest.approx(0.006, abs=0.5 / 150)
    for column, truth in (("ringdown_frequency", 150), ("ringdown_damping", 40)):
        scores = (events[column] - truth) / events[f"{column}_std"]
        assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6


def test_signals_too_weak_for_a_burst_coincide():
    results = [search(sensors(ring(6), ring(6), seed=seed)).events for seed in range(10)]
    assert sum("coincidence" in events["kind"] for events in results) >= 6
    assert sum(len(of_kind("burst", events)) for events in results) < 14


@pytest.mark.parametrize(
    "other",
    [ring(0), ring(12, at=12.05), ring(12, frequency=250)],
    ids=["alone", "late", "another pole"],
)
def test_a_glitch_is_no_coincidence(other):
    for seed in range(3):
        assert not len(coincidences(sensors(ring(40), other, seed=seed)))


def test_a_glitch_does_not_deafen_the_search():
    glitch = ring(300, at=10.5, damping=300)
    (event,) = coincidences(sensors(glitch + ring(9), ring(9)))
    assert event["time"] == pytest.approx(12, abs=0.01)


@pytest.mark.parametrize("before", [0.5, 0.2, 0.06, -0.3])
@pytest.mark.parametrize("snr", [100, 3000])
def test_a_loud_glitch_hides_no_signal_beside_it_or_behind_it(before, snr):
    wave = example("merger").merger(TIME - 12).real
    wave *= 14 / np.linalg.norm(wave)
    glitch = ring(snr, at=12 - before, frequency=90, damping=300)
    (event,) = coincidences(sensors(wave + glitch, wave))
    assert event["time"] == pytest.approx(12, abs=0.03)


@pytest.mark.parametrize("top", [250, 512])
def test_upsampled_noise_gives_no_event(top):
    frequency = np.fft.rfftfreq(20 * 4096, 1 / 4096)
    shape = (frequency < top) * (1 + 1e3 / (1 + (frequency / 15) ** 8))
    for seed in range(3):
        white = np.random.default_rng(seed).standard_normal((2, 20 * 4096))
        samples = np.fft.irfft(np.fft.rfft(white) * shape)[:, 4096 : 9 * 4096]
        result = poletrack.track(
            samples.T, 4096, config=ROOT / "configs" / "gravitational-burst.toml"
        )
        assert not len(result.events)


@pytest.mark.parametrize("wave", [ring(1), example("merger").merger(TIME - 12).real / 9])
@pytest.mark.parametrize("gain", [30, 300])
def test_a_loud_signal_is_one_event(wave, gain):
    events = search(sensors(gain * wave, gain * wave)).events
    assert sorted(events["kind"]) == ["burst", "burst", "coincidence"]


def test_unequal_sensors_and_three():
    streams = sensors(ring(60), ring(9, at=12.003), ring(7, at=11.996))
    assert sorted(coincidences(streams)["stream"]) == ["a+b", "a+c", "b+c"]
    (event,) = coincidences(streams, streams=3, snr_db=19.0)
    assert (event["stream"], event["delay"]) == ("a+b+c", pytest.approx(-0.004, abs=0.003))


def test_a_tone_that_starts_and_stays_is_no_burst():
    tone = 2 * np.cos(2 * np.pi * 130 * TIME) * (TIME > 12)
    assert not len(search(sensors(tone, tone)).events)


@pytest.mark.parametrize("at", [0.15, SECONDS - 0.15])
def test_the_ends_are_searched_and_make_no_events_of_their_own(at):
    streams = sensors(ring(12, at), ring(12, at))
    rumble = 3e3 * np.cos(2 * np.pi * 3.3 * TIME) + 30 * np.cos(2 * np.pi * 60 * TIME)
    streams["a"] += rumble
    assert search(streams).events["time"] == pytest.approx([at] * 3, abs=0.01)


def test_time_that_is_not_searched_is_reported():
    streams = sensors(ring(12), ring(12))
    streams["a"][: 3 * RATE] = streams["a"][3500 : 5 * RATE] = 0
    result = search(streams)
    assert len(of_kind("coincidence", result.events)) == 1
    assert result.gaps["missing"].tolist() == [3 * RATE, 0, 5 * RATE - 3500]
    assert "5 of the 24 s of a were not searched for bursts" in result.notes


@pytest.mark.parametrize("band", [(-400, -100), None])
def test_complex_streams_are_searched(band):
    wave = ring(1, frequency=-200) + 1j * ring(1, frequency=-200, phase=-np.pi / 2)
    noise = np.random.default_rng(0).standard_normal((len(TIME), 2, 2)) @ [1, 1j]
    events = poletrack.track(10 * wave[:, None] + noise, RATE, **SETTINGS | {"band": band}).events
    (event,) = of_kind("coincidence", events)
    assert event["ringdown_frequency"] == pytest.approx(-200, abs=3)
    assert 10 ** (event["snr_db"] / 20) == pytest.approx(20, rel=0.15)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 12 * RATE), max_size=40))
def test_the_triggers_do_not_depend_on_the_chunks(cuts):
    samples = sensors(ring(9, at=3))["a"][: 12 * RATE]
    samples[2000], samples[7000:7600] = np.nan, np.nan

    def triggers(cuts):
        framer = Framer(Plan(Stream("a", RATE), Analysis.checked(SETTINGS)))
        pieces = [piece for part in np.split(samples, sorted(cuts)) for piece in framer.push(part)]
        return [save_state(x) for x in pieces + framer.finish() if isinstance(x, Trigger)]

    assert triggers(cuts) == triggers([]) != []


def test_the_order_of_the_streams_changes_nothing():
    streams = sensors(ring(9) + ring(12, at=5), ring(9) + ring(12, at=5))
    backwards = [poletrack.Signal(streams[name], RATE, names=[name]) for name in "ba"]
    assert as_set(poletrack.track(backwards, **SETTINGS).events) == as_set(search(streams).events)


def test_the_rate_is_that_of_time_shifts_made_one_by_one():
    random, seconds = np.random.default_rng(0), 10.0
    ranking = Ranking(cap=30, least=45, streams=2, delay=0.05)

    def trigger(at, energy, frequency):
        peaks = np.array([(at, energy, (frequency, 20))], PEAK)
        return Trigger(peaks, seconds / 10, 0, 0, 0, np.empty(0), np.empty(0))

    def history():
        values = zip(range(9), random.uniform(18, 50, 9), random.choice([90, 99], 9), strict=True)
        return [trigger(9.5, 24, 90), *(trigger(*each) for each in values)]

    one, other = history(), history()
    match = best_match([one[0], other[0]], ranking)
    lags = np.linspace(0, seconds, 20_000, endpoint=False)
    count = sum(
        np.sum(abs((a.time - b.time + lags + 5) % seconds - 5) <= 0.05 + 0.2 / 20)
        for a in one
        for b in other
        if a.peaks["pole"][0, 0] == b.peaks["pole"][0, 0]
        and a.energy + b.energy - max(a.energy - 30, b.energy - 30, 0) >= 48
    )
    rate, is_upper_limit = chance_rate([one, other], match, ranking)
    assert rate == pytest.approx(count / (len(lags) * seconds), rel=0.01)
    assert not is_upper_limit


def test_sensors_that_stick_leave_a_gap_and_no_burst():
    streams = sensors(ring(0), ring(0))
    for samples in streams.values():
        samples[6 * RATE : 18 * RATE] = samples[6 * RATE]
    result = search(streams)
    assert set(result.events["kind"]) == {"silent", "resumed"}
    assert result.gaps["stop"].tolist() == [18, 18]


def test_a_quick_train_of_knocks_is_no_line():
    knocks = sum(ring(20, 12 + k / 8) for k in range(10))
    assert len(coincidences(sensors(knocks, knocks))) >= 1
