import pickle
import re

import numpy as np
import pandas as pd
import pytest

import poletrack
from poletrack import InputError
from poletrack.report import _summary, robust_means

T = np.arange(6000) / 1000
CLEAN = np.transpose([np.exp(-0.3 * T) * np.cos(2 * np.pi * 50 * T), 0.5 * np.sin(240 * np.pi * T)])
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.01, CLEAN.shape)


@pytest.fixture(scope="module")
def result():
    return poletrack.track(poletrack.Signal(NOISY, 1000, names=["<b>ring</b>", "hum"]))


def test_a_line_for_each_track(result):
    assert result.tracks.dtype.names == (
        *("stream", "track", "start", "stop", "rows", "frequency", "damping", "damping_ratio"),
        *("amplitude", "snr_db", "frequency_std", "damping_std"),
    )
    groups = pd.DataFrame(result.rows).groupby(["stream", "track"])["time"]
    expected = groups.agg(start="min", stop="max", rows="size")
    tracks = pd.DataFrame(result.tracks).set_index(["stream", "track"])
    pd.testing.assert_frame_equal(tracks[list(expected)], expected)
    ring = result.tracks[0]
    assert abs(ring["damping"] - 0.3) < 3 * ring["damping_std"]
    assert ring["damping_std"] < result.rows["damping_std"].min()
    assert ring["damping_ratio"] == pytest.approx(0.3 / (2 * np.pi * 50), rel=0.03)


@pytest.mark.parametrize("hop", [128, 16])
def test_the_uncertainty_of_a_track_is_honest(hop):
    rng, t = np.random.default_rng(1), T[:2500]
    ring = np.exp(-1.5 * t) * np.cos(2 * np.pi * 77 * t)
    tracks = poletrack.track(
        ring[:, None] + rng.normal(0, 0.03, (len(t), 100)), 1000, hop=hop
    ).tracks
    tracks = tracks[tracks["rows"] * hop > 1200]
    assert len(tracks) >= 95
    for name, truth in (("frequency", 77), ("damping", 1.5)):
        assert np.mean(abs(tracks[name] - truth) < 2 * tracks[f"{name}_std"]) >= 0.95


def test_a_robust_mean_is_efficient_and_ignores_a_wild_value_that_claims_to_be_precise():
    rng, stds = np.random.default_rng(2), np.tile(np.geomspace(1, 30, 20), 500)
    values, starts = rng.normal(0, stds), np.arange(0, len(stds), 20)
    bound = np.sum(stds[:20] ** -2) ** -0.5
    assert robust_means(values, stds, starts, 1)[0].std() < 1.25 * bound
    values[19::20], stds[19::20] = 50, 0.01
    assert np.sqrt(np.mean(robust_means(values, stds, starts, 1)[0] ** 2)) < 1.35 * bound


def test_a_track_is_summed_up_across_blocks_of_rows(result, monkeypatch):
    monkeypatch.setattr(_summary, "_BLOCK", 16)
    tracks = poletrack.track(NOISY, 1000).tracks
    for name in ("track", "start", "stop", "rows"):
        np.testing.assert_array_equal(tracks[name], result.tracks[name])
    assert (abs(tracks["damping"] - result.tracks["damping"]) <= tracks["damping_std"]).all()


def test_the_turbine_rings_down_as_published(recordings):
    tracks = poletrack.track(recordings / "structure/owt_rotor_stop.csv", channel="FA").tracks
    tower = tracks[tracks["rows"].argmax()]
    assert (tower["frequency"], tower["damping"]) == pytest.approx((0.294, 0.0045), abs=3e-4)
    assert tower["damping_ratio"] == pytest.approx(0.0024, abs=2e-4)


def test_synthesis_has_the_shape_of_the_input(result):
    assert abs(result.synthesize() - CLEAN)[:5700].max() < 0.02
    np.testing.assert_array_equal(result.synthesize(stream="hum"), result.synthesize()[:, 1])
    assert poletrack.track(NOISY[:, 0], 1000).synthesize(0).shape == T.shape
    with pytest.raises(InputError, match="no track 99"):
        result.synthesize(99)


def test_synthesis_keeps_its_phase_on_a_long_clock():
    tone = np.cos(0.9 * np.arange(3000))
    result = poletrack.track(poletrack.Signal(tone, 200_000, start=1.7e9))
    assert abs(result.synthesize()[:2800, 0] - tone[:2800]).max() < 1e-6


def test_it_prints_readably_and_names_stay_text(result):
    assert re.search(r"hum +0 .* (120|119\.99)[.\d]* ± 0\.0+\d .* 0\.5", repr(result))
    assert "&lt;b&gt;ring" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_damping_of_a_weak_mode_is_on_the_plot_too(tmp_path):
    t = np.arange(20_000) / 1000
    weak = 0.02 * np.exp(-4 * (t % 2)) * np.sin(2 * np.pi * 230 * t)
    samples = np.cos(2 * np.pi * 50 * t) + weak + np.random.default_rng(0).normal(0, 1e-3, len(t))
    _, damping, _ = poletrack.track(samples, 1000).plot(tmp_path / "weak.svg").axes
    assert 4 < damping.get_ylim()[1] < 8


def test_the_plot_shows_the_band_and_the_damping_of_its_tracks(tmp_path):
    signal = poletrack.Signal(NOISY[:, 0], 1000, np.datetime64("2024-03-01T12:00"))
    top, damping, amplitude = poletrack.track(signal).plot(tmp_path / "ring.svg").axes
    assert top.get_ylim()[0] < 50 < top.get_ylim()[1] < 100
    assert -0.2 < damping.get_ylim()[0] < 0.3 < damping.get_ylim()[1] < 0.6
    assert "2024-Mar-01 12:00" in amplitude.xaxis.get_offset_text().get_text()


def test_events_follow_the_config_and_its_tables_can_be_overridden(tmp_path):
    (config := tmp_path / "c.toml").write_text("ingest = 'ipc://a'\n[coincidence]\ndelay = 0.01\n")
    burst = 3 * np.exp(-(((T - 5) / 0.05) ** 2)) * np.cos(2 * np.pi * 200 * T)
    samples = burst[:, None] + np.random.default_rng(3).normal(0, 0.3, (len(T), 2))
    events = poletrack.track(samples, 1000, config=config).events
    assert sorted(events["kind"]) == ["burst", "burst", "coincidence"]
    assert (
        len(poletrack.track(samples, 1000, config=config, coincidence={"streams": 3}).events) == 2
    )


def test_progress_and_workers_change_nothing(capsys):
    calls = []
    rows = poletrack.track(NOISY, 1000, hop=4, workers=3, progress=lambda *c: calls.append(c)).rows
    assert (calls == sorted(calls), calls[-1], len(set(calls)) > 5) == (
        True,
        (12_000, 12_000),
        True,
    )
    assert capsys.readouterr() == ("", "")
    assert np.array_equal(poletrack.track(NOISY, 1000, hop=4, progress=True).rows, rows)
    assert capsys.readouterr().err.endswith("100%\n")
