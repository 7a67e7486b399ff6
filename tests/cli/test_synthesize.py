import numpy as np
import soundfile

INSIDE = slice(128, -256)


def test_a_recording_is_denoised(cli, hum, tones, tmp_path):
    assert cli("synthesize", hum, "-o", tmp_path / "clean.wav").status == 0
    error = soundfile.read(tmp_path / "clean.wav")[0] - tones[0] - tones[1]
    assert error[INSIDE].std() < tones[2].std() / 3


def test_a_chosen_track_is_subtracted(cli, hum, tones):
    rows = cli("analyze", hum)
    mains = int(rows["track"][abs(rows["frequency"] - 50).argmin()])
    error = cli("synthesize", hum, "--subtract", "--track", mains)["hum"] - tones[1] - tones[2]
    assert error[INSIDE].std() < tones[2].std() / 3


def test_a_line_is_subtracted_across_the_blocks_of_a_long_file(cli, tmp_path):
    noise = 0.01 * np.random.default_rng(11).standard_normal(70_000)
    np.save(tmp_path / "in.npy", np.cos(0.3 * np.arange(70_000)) + noise)
    options = ["--rate", 1, "--subtract", "-o", tmp_path / "out.npy"]
    assert cli("synthesize", tmp_path / "in.npy", *options).status == 0
    assert abs(np.load(tmp_path / "out.npy") - noise)[60_000:69_000].max() < 0.05


def test_an_unknown_track_is_refused(cli, hum, tmp_path):
    result = cli("synthesize", hum, "--track", 99, "-o", tmp_path / "out.npy")
    assert (result.status, "no track 99" in result.err) == (2, True)
    assert not (tmp_path / "out.npy").exists()


def test_an_unknown_format_is_refused_with_those_for_samples(cli, hum, tmp_path):
    result = cli("synthesize", hum, "-o", tmp_path / "out.flac")
    assert (result.status, ".wav, .npy" in result.err) == (2, True)
