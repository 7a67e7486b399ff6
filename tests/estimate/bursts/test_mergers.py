"""The real mergers, against their published times, delays and SNRs."""

import numpy as np
import pytest

import poletrack
from detecting import ROOT, of_kind

CONFIG = ROOT / "configs" / "gravitational-burst.toml"
GW150914 = 1126259462.42


def strain(recordings, start):
    return [poletrack.read(path) for path in sorted(recordings.glob(f"*/*-{start}-32.hdf5"))]


def coincidences(signals):
    return of_kind("coincidence", poletrack.track(signals, config=CONFIG).events)


@pytest.mark.parametrize(
    ("start", "time"),
    [
        (1126259446, GW150914),
        (1135136334, 1135136350.65),
        (1167559920, 1167559936.60),
        (1186741846, 1186741861.53),
    ],
)
def test_each_is_one_coincidence(recordings, start, time):
    assert coincidences(strain(recordings, start))["time"] == pytest.approx([time], abs=0.03)


def test_gw150914_is_measured(recordings, tmp_path):
    result = poletrack.track(strain(recordings, 1126259446), config=CONFIG)
    (event,) = of_kind("coincidence", result.events)
    assert event["delay"] == pytest.approx(-0.0069, abs=0.0005)
    assert event["ringdown_frequency"] == pytest.approx(250, abs=25)
    assert 0.003 < 1 / event["ringdown_damping"] < 0.007
    near = result.events[abs(result.events["time"] - GW150914) < 0.1]
    assert 10 ** (near["snr_db"][near["stream"] == "L1"] / 20) == pytest.approx([13.6], rel=0.1)
    labels = [axes.get_ylabel() for axes in result.plot(tmp_path / "merger.png").axes]
    assert {"H1", "L1"} < {label.split()[0] for label in labels}


@pytest.mark.parametrize("damage", ["leading zeros", "a NaN", "an early end"])
def test_gw150914_outlasts_damage(recordings, damage):
    signals = []
    for one in strain(recordings, 1126259446):
        samples, merger = one.samples.copy(), round((GW150914 - one.start) * one.rate)
        match damage:
            case "leading zeros":
                samples[: 6 * 4096] = 0
            case "a NaN":
                samples[merger - 1638] = np.nan
            case "an early end":
                samples = samples[: merger + 1638]
        signals.append(poletrack.Signal(samples, one.rate, one.start, one.names))
    assert coincidences(signals)["time"] == pytest.approx([GW150914], abs=0.03)
