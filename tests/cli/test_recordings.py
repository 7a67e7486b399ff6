"""Real files, straight from the command line. The answers are published or measured by FFT."""

import json

import numpy as np
import pytest


def strongest(result, stream):
    """The median frequency of the track with most energy in the streams whose names end so."""
    assert result.status == 0, result.err
    mine = np.char.endswith(result.column("stream") or [""], stream)
    assert mine.any(), result.err
    tracks = result["track"][mine].astype(int)
    best = np.bincount(tracks, result["amplitude"][mine] ** 2).argmax()
    return np.median(result["frequency"][mine][tracks == best])


BRISK_WALK = "formats/phyphox_Linear_Acceleration.csv --span 60 115 --window 10s"
LINES = [
    ("grid/enf_whu_001_ref.wav --span 0 60", "ref", 50.0, 0.05),
    ("formats/rigol_DS1102E-D.csv", "CH1", 4167, 100),
    ("formats/rigol_DS2072A-1.csv", "CH1", 1000, 30),
    (f"{BRISK_WALK} --channel 0 --band 2 4", "x", 2.74, 0.05),
    (f"{BRISK_WALK} --channel 1 --band 1 4", "y", 1.82, 0.05),
    ("formats/wav/test-44100Hz-be-1ch-4bytes.wav", "", 1000, 1),
    ("formats/wav/test-44100Hz-le-1ch-4bytes-rf64.wav", "", 1000, 1),
    ("formats/wav/test-8000Hz-le-2ch-1byteu.wav", ":1", 1000, 1),
    ("formats/wav/test-44100Hz-2ch-32bit-float-be.wav", ":0", 440, 5),
    ("formats/wav/test-48000Hz-2ch-64bit-float-le-wavex.wav", ":0", 440, 5),
    ("grid/isone_case3row.mat --channel 14 --band 0.5 2 --window 10s", ":14", 1.13, 0.03),
    ("structure/vtb_case1.mat --channel Time_chan_2", "Time_chan_2", 212.09, 0.2),
    ("bearing/cwru_outer_race.mat --channel X130_DE_time --rate 12000 --span 0 0.1", "", 3500, 200),
]


@pytest.mark.parametrize(("command", "stream", "frequency", "tolerance"), LINES)
def test_the_strongest_line(cli, recordings, command, stream, frequency, tolerance):
    name, *options = command.split()
    result = cli("analyze", recordings / name, *options)
    assert strongest(result, stream) == pytest.approx(frequency, abs=tolerance)


def test_the_tiny_wavs_are_shorter_than_a_window(cli, recordings):
    tiny = [path for path in (recordings / "formats/wav").iterdir() if path.stat().st_size < 200]
    assert tiny
    for path in tiny:
        assert "shorter than a window" in cli("analyze", path).err


def test_the_simulated_merger_rings_down(cli, recordings):
    path = recordings / "ligo/GW150914_4_NR_waveform.txt"
    time, strain = np.loadtxt(path).T
    start = time[abs(strain).argmax()] + 0.005
    result = cli("modes", path, "--span", start, start + 0.02)
    best = result["snr_db"].argmax()
    assert 225 < result["frequency"][best] < 245
    assert 0.0035 < 1 / result["damping"][best] < 0.006


def test_a_sigmf_burst_is_where_its_annotation_says(cli, recordings):
    path = recordings / "formats/V16-beacon-NB-IoT-uplink.sigmf-meta"
    meta = json.loads(path.read_text())
    burst, centre = meta["annotations"][2], meta["captures"][0]["core:frequency"]
    start = burst["core:sample_start"] / 640_000
    result = cli("analyze", path, "--span", start + 0.001, start + 0.002, "--window", 64)
    edges = burst["core:freq_lower_edge"], burst["core:freq_upper_edge"]
    assert edges[0] < centre + strongest(result, "") < edges[1]
