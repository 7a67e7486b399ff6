import json
import re

import numpy as np
import pytest

import poletrack


@pytest.fixture
def ring(tmp_path):
    """A ring-down of 31 Hz with a damping of 4/s, in a table whose clock starts at 10 s."""
    time = np.arange(200) / 400
    noise = 1e-3 * np.random.default_rng(9).standard_normal(200)
    samples = 2 * np.exp(-4 * time) * np.cos(2 * np.pi * 31 * time + 0.5) + noise
    np.savetxt(tmp_path / "ring.txt", np.transpose([10 + time, samples]), header="time (s) x")
    return tmp_path / "ring.txt"


def test_the_modes_of_a_file(cli, ring, tmp_path):
    result = cli("modes", ring, "-o", tmp_path / "m.jsonl", "--plot", tmp_path / "m.png")
    assert (result.status, result.out) == (0, "")
    mode = json.loads((tmp_path / "m.jsonl").read_text())
    expected = {"time": 10, "frequency": 31, "damping": 4, "amplitude": 2, "phase": 0.5}
    assert {name: mode[name] for name in expected} == pytest.approx(expected, abs=0.01)
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")


def test_explain_lists_every_pole_with_a_reason(cli, ring):
    result = cli("modes", ring, "--explain")
    kept = np.array(result.column("is_signal")) == "True"
    assert len(kept) >= 99
    assert all(result.column("reason"))
    poles = (result["pole_real"] + 1j * result["pole_imag"])[kept]
    np.testing.assert_allclose(poles, np.exp((-4 + np.array([-62j, 62j]) * np.pi) / 400), atol=1e-3)


def test_a_terminal_gets_values_with_their_errors(on_terminal, ring):
    assert re.search(r"(31|30\.99)[\d.]* ± 0\.000\d+", on_terminal("modes", ring))


def test_a_long_file_is_refused_with_a_span_that_works(cli, tmp_path):
    time = np.arange(20_000) / 100
    noise = 0.01 * np.random.default_rng(10).standard_normal(len(time))
    np.save(path := tmp_path / "long.npy", np.sin(2 * np.pi * 7 * time) + noise)
    refusal = cli("modes", path, "--rate", 100)
    assert refusal.status == 2
    span = re.search(r"--span \S+ [\d.]+", refusal.err)[0].split()
    assert cli("modes", path, "--rate", 100, *span)["frequency"] == pytest.approx([7], abs=1e-3)


def test_a_gap_is_refused_with_its_time(cli, tmp_path):
    np.save(path := tmp_path / "holed.npy", np.where(np.arange(100) == 40, np.nan, 1.0))
    result = cli("modes", path, "--rate", 10)
    assert (result.status, "gap at 4 s" in result.err) == (2, True)


def test_silence_has_no_modes_and_still_a_plot(cli, tmp_path):
    np.save(path := tmp_path / "silence.npy", np.zeros(64))
    result = cli("modes", path, "--rate", 10, "--plot", tmp_path / "silence.png")
    assert (result.status, result.out.count("\n"), "no modes" in result.err) == (0, 1, True)
    assert (tmp_path / "silence.png").exists()


@pytest.mark.parametrize("count", [500, 90_000])
@pytest.mark.parametrize("band", [(200, 220), (0, 215)])
def test_a_band_gives_its_modes_at_the_first_sample(cli, tmp_path, count, band):
    time, damping = np.arange(count) / 5000, 10_000 / count
    ring = 2 * np.exp(-damping * time) * np.cos(2 * np.pi * 212 * time + 0.5)
    noise = 1e-3 * np.random.default_rng(15).standard_normal(count)
    np.save(path := tmp_path / "ring.npy", ring + np.sin(2 * np.pi * 900 * time) + noise)
    result = cli("modes", path, "--rate", 5000, "--band", *band, "--plot", tmp_path / "ring.png")
    expected = {"time": 0, "frequency": 212, "damping": damping, "amplitude": 2, "phase": 0.5}
    assert {name: result[name].item() for name in expected} == pytest.approx(expected, abs=0.01)
    modes = poletrack.find_modes(np.load(path), 5000, band=band)
    np.testing.assert_array_equal(modes["damping"], result["damping"])


def test_the_dominant_modes_are_marked(on_terminal, tmp_path):
    waves = np.cos(2 * np.pi * np.outer(np.arange(400) / 400, [30, 70, 110])) @ [1, 0.02, 0.1]
    np.save(tmp_path / "a.npy", waves + 1e-3 * np.random.default_rng(16).standard_normal(400))
    marked = re.findall(r"\* +([\d.]+) ±", on_terminal("modes", tmp_path / "a.npy", "--rate", 400))
    assert [round(float(frequency)) for frequency in marked] == [30, 110]


def test_a_band_keeps_a_brief_ring_down_in_a_long_window():
    time = np.arange(20_000) / 1000
    noise = 0.01 * np.random.default_rng(17).standard_normal(len(time))
    ring = 5 * np.exp(-30 * time) * np.cos(2 * np.pi * 83 * time)
    (mode,) = poletrack.find_modes(poletrack.Signal(ring + noise, 1000), band=(80, 90))
    assert (mode["frequency"], mode["damping"], mode["amplitude"]) == pytest.approx(
        (83, 30, 5), rel=0.01
    )
