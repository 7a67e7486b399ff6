"""What every command shares: the help, the exit statuses and the ways of being stopped."""

import ctypes
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from poletrack_services.cli import COMMANDS
from poletrack_services.cli.console import as_flags

POLETRACK = [sys.executable, "-m", "poletrack_services"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *POLETRACK[1:], "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numba", "matplotlib", "h5py", "scipy", "bokeh", "distributed"}
    assert all(name in result.stdout for name in COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(cli, name):
    result = cli(name, "--help")
    assert (result.status, result.err) == (0, "")
    assert result.out.startswith(f"Usage: poletrack {name}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--window", "3"], "at least 16"),
        (["--window", "soon"], "window = 'soon'"),
        (["--band", "10", "900"], "between 0 and 500"),
        (["--false-alarm", "2"], "false_alarm"),
        (["--channel", "5"], "no channel '5'"),
        (["--rate", "-1"], "--rate"),
        (["--workers", "-1"], "workers"),
        (["--scheduler", "127.0.0.1"], "--scheduler"),
        (["--plot", "picture.bmp"], ".png"),
        (["-o", "rows.xlsx"], ".csv"),
        (["-o", "same.csv", "--events", "same.csv"], "another output"),
        (["absent\x1b[2J.wav"], r"absent\x1b[2J.wav: no such file"),
    ],
)
def test_bad_input_is_status_2_and_one_line(cli, hum, monkeypatch, arguments, message):
    monkeypatch.chdir(hum.parent)
    result = cli("analyze", hum, *arguments)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert list(hum.parent.iterdir()) == [hum]


def test_bad_usage_is_status_2(cli):
    assert cli("analyse").status == cli("analyze").status == cli("modes", "x", "--no").status == 2


def test_a_full_disk_is_status_1(cli, hum):
    result = cli("analyze", hum, "-o", "/dev/full")
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "No space left" in result.err


def test_a_pipe_gets_utf_8_and_may_be_closed(hum):
    hum = hum.rename(hum.with_stem("é"))
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    with subprocess.Popen(
        [*POLETRACK, "analyze", hum, "--hop", "1"], **PIPES, env=ascii_only
    ) as process:
        assert process.stdout.readline().startswith(b"stream,track,time")
        assert process.stdout.readline().startswith("é,".encode())
        process.stdout.close()
        errors = process.stderr.read()
    assert process.returncode == 1
    assert errors in (b"", b"compiling the solver for this machine (only once)\n")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_the_old_output(tmp_path, number):
    (old := tmp_path / "rows.csv").write_text("yesterday")
    command = [*POLETRACK, "analyze", "-", "--dtype", "float64", "--rate", "1", "-o", old]
    with subprocess.Popen(command, **PIPES) as process:
        # More than a pipe holds, so the run is under way when the write returns.
        process.stdin.write(np.zeros(50_000).tobytes())
        process.stdin.flush()
        process.send_signal(number)
        errors = process.stderr.read().decode()
    assert (process.returncode, errors.splitlines()[-1]) == (1, "error: interrupted")
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "yesterday")


def swallowed_in_a_callback():
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGTERM))()
    threading.Event().wait(60)


def turned_into_another_error():
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt as error:
        raise SystemError("returned a result with an exception set") from error


@pytest.mark.parametrize("compiled_code", [swallowed_in_a_callback, turned_into_another_error])
def test_a_signal_inside_compiled_code_still_interrupts(cli, hum, monkeypatch, compiled_code):
    monkeypatch.setattr("poletrack.offline._steps.solve", lambda batch: compiled_code())
    result = cli("analyze", hum, "-o", hum.with_suffix(".csv"))
    assert (result.status, result.err.splitlines()[-1]) == (1, "error: interrupted")
    assert list(hum.parent.iterdir()) == [hum]


def test_the_settings_in_a_message_become_flags():
    message = "`span=(0, 1.5), iq=False`, `decimal=','`, `time_unit`, `track` or `poletrack keys`"
    assert as_flags(message) == (
        "--span 0 1.5 --no-iq, --decimal ,, --time-unit, `poletrack analyze` or `poletrack keys`"
    )
