import csv
import io
import os
import pty
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile

from poletrack_services.cli import main

RATE = 1000


@dataclass
class Result:
    status: int
    out: str
    err: str

    def column(self, name):
        return [row[name] for row in csv.DictReader(io.StringIO(self.out))]

    def __getitem__(self, name):
        return np.array(self.column(name), float)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command in this process."""
    monkeypatch.setenv("POLETRACK_TRACEBACK", "1")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def on_terminal():
    """Run a command in a process whose output is a terminal, and return the text shown."""

    def run(*arguments):
        ours, theirs = pty.openpty()
        command = [sys.executable, "-m", "poletrack_services", *map(str, arguments)]
        environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
        shown = b""
        with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
            os.close(theirs)
            try:
                while data := os.read(ours, 4096):
                    shown += data
            except OSError:  # How Linux says that the other side has closed.
                pass
        os.close(ours)
        assert process.returncode == 0, shown
        return re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", shown.decode())

    return run


@pytest.fixture
def tones():
    """Four seconds of 50 Hz, of 120 Hz, and of noise."""
    time = np.arange(4 * RATE) / RATE
    noise = 0.01 * np.random.default_rng(7).standard_normal(len(time))
    return 0.5 * np.cos(2 * np.pi * 50 * time), 0.2 * np.sin(2 * np.pi * 120 * time), noise


@pytest.fixture
def hum(tmp_path, tones):
    """The sum of `tones`, as a WAV file."""
    soundfile.write(tmp_path / "hum.wav", sum(tones), RATE, "DOUBLE")
    return tmp_path / "hum.wav"
