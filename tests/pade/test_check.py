import numpy as np
import pytest

from pade_helpers import noise
from poletrack_services.cli import main

K = np.arange(512)


@pytest.fixture
def check(tmp_path, capsys):
    def run(samples, *flags):
        np.save(tmp_path / "probe.npy", samples)
        status = main(["check", str(tmp_path / "probe.npy"), *map(str, flags)])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("samples", "verdict"),
    [
        (1e-200 * noise(300), "reliable"),
        (np.cos(0.3 * K + 4e-4 * K**2)[:256], "sensitive"),
        (1.0 * (K[:200] > 80), "approximate"),
        (0.0 * K, "nothing to test"),
    ],
    ids=["noise", "chirp", "step", "silence"],
)
def test_the_verdict_follows_the_data(check, tmp_path, samples, verdict):
    status, output, _ = check(samples, "--plot", tmp_path / "check.png")
    assert status == 0
    assert f"Verdict: {verdict}." in output
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")


def test_windows_are_spread_over_a_long_recording(check):
    samples = noise(200_000, real=True)
    samples[150_000:] = np.arange(50_000) % 64 == 30
    _, output, _ = check(samples, "--window", 64)
    assert "the worst of 7 windows of 64 samples" in output
    assert "Verdict: reliable" not in output


def test_no_window_spans_a_gap_and_an_empty_channel_is_named(check):
    samples = np.column_stack([noise(300, real=True), np.full(300, np.nan)])
    samples[[100, 250], 0] = np.nan
    status, output, messages = check(samples)
    assert status == 0
    assert "probe:0: 1 window of 148 samples" in output
    assert "probe:1 is shorter than a window" in messages


def test_too_short_a_recording_is_refused(check):
    status, output, messages = check(np.ones(3))
    assert (status, output) == (2, "")
    assert "shorter than a window" in messages
