import csv
import io
import os
import pty
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout, suppress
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
def on_terminal(monkeypatch):
    """Run a command in this process with a terminal for its output, and return the text shown."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        ours, theirs = pty.openpty()
        with ThreadPoolExecutor(1) as reader:
            reading = reader.submit(read_until_closed, ours)
            screen = os.fdopen(theirs, "w")
            with screen, redirect_stdout(screen), redirect_stderr(screen):
                status = main([str(argument) for argument in arguments])
        shown = reading.result().decode()
        assert status == 0, shown
        return re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", shown)

    return run


def read_until_closed(terminal):
    shown = b""
    with suppress(OSError):  # How Linux says that the other side has closed.
        while data := os.read(terminal, 4096):
            shown += data
    os.close(terminal)
    return shown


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
