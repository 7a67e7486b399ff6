"""Sound files whose headers do not tell the whole truth."""

import contextlib
import io
import random
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import poletrack
from poletrack.files._recording import open_recording

COUNTS = np.random.default_rng(5).integers(-30_000, 30_000, (5000, 2)).astype("<i2")
DATA = COUNTS.tobytes()


def chunk(name, body, size=None):
    return (
        name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)
    )


def wave(*chunks, size=None, bits=16):
    layout = struct.pack("<HHIIHH", 1, 2, 8000, 2000 * bits, bits // 4, bits)
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", layout) + b"".join(chunks), size)


WHOLE = {
    "stale size": wave(chunk(b"data", DATA, 4000), size=4036),
    "zero size": wave(chunk(b"data", DATA, 0), size=36),
    "piped": wave(chunk(b"data", DATA, 2**32 - 1), size=2**32 - 1),
    "tags after": wave(chunk(b"data", DATA), chunk(b"LIST", bytes(301))),
    "tags after, outside": wave(chunk(b"data", DATA)) + chunk(b"id3 ", bytes(300)),
    "ID3 appended": wave(chunk(b"data", DATA)) + b"TAG" + b"a title".ljust(125, b"\0"),
    "text appended": wave(chunk(b"data", DATA))
    + b"<?xml version='1.0'?><note>"
    + b"take one " * 30,
    "stale size of the samples only": wave(chunk(b"data", DATA, 4000)),
    "KiwiSDR": wave(
        *(
            chunk(b"kiwi", bytes(10)) + chunk(b"data", DATA[k : k + 2000])
            for k in range(0, 20_000, 2000)
        )
    ),
}


@pytest.mark.parametrize("is_piped", [False, True], ids=["file", "pipe"])
@pytest.mark.parametrize("content", WHOLE.values(), ids=WHOLE)
def test_every_sample_is_read_and_nothing_else(tmp_path, monkeypatch, content, is_piped):
    (tmp_path / "a.wav").write_bytes(content)
    stdin = SimpleNamespace(buffer=io.BufferedReader(io.BytesIO(content)), isatty=lambda: False)
    monkeypatch.setattr(sys, "stdin", stdin)
    signal = poletrack.read("-" if is_piped else tmp_path / "a.wav")
    np.testing.assert_array_equal(signal.samples * 32768, COUNTS)


@pytest.mark.parametrize(
    "content",
    [
        WHOLE["zero size"] + chunk(b"LIST", bytes(200)),
        wave(chunk(b"data", DATA)) + b"\xff" * 3000,
    ],
    ids=["tags after an unfinished header", "padding"],
)
def test_what_follows_the_samples_of_a_file_is_left_out(tmp_path, content):
    (tmp_path / "a.wav").write_bytes(content)
    np.testing.assert_array_equal(poletrack.read(tmp_path / "a.wav").samples * 32768, COUNTS)


@pytest.mark.parametrize("stated", [6000, 2**32 - 1], ids=["wrapped", "unknown"])
def test_a_wav_of_over_four_gibibytes(tmp_path, stated):
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(wave(chunk(b"data", DATA, stated), size=min(stated + 36, 2**32 - 1)))
        file.truncate(44 + 2**32 + 6000)  # It is sparse, and takes no room.
    with open_recording(tmp_path / "a.wav") as recording:
        assert recording.length == 2**30 + 1500


def test_an_mp3_in_blocks_is_as_in_one_piece(tmp_path):
    soundfile.write(tmp_path / "a.mp3", 0.5 * np.sin(0.145 * np.arange(150_000)), 16_000)
    expected = soundfile.read(tmp_path / "a.mp3", always_2d=True)[0]
    np.testing.assert_allclose(poletrack.read(tmp_path / "a.mp3").samples, expected, atol=1e-6)


def test_a_flac_of_unknown_length(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", COUNTS, 8000)
    content = bytearray(path.read_bytes())
    content[22:26] = bytes(4)  # the count of samples in STREAMINFO
    path.write_bytes(content)
    np.testing.assert_array_equal(poletrack.read(path).samples * 32768, COUNTS)


@pytest.mark.parametrize(
    "metadata",
    [
        chunk(b"guan", b"GUANO|Version: 1.0\nTE: 10\nSamplerate: 80000\n"),
        chunk(b"wamd", struct.pack("<HIHHIH", 0, 2, 1, 15, 2, 10)),
    ],
    ids=["GUANO", "WAMD"],
)
def test_expanded_time_is_restored(tmp_path, metadata):
    (tmp_path / "bat.wav").write_bytes(wave(chunk(b"data", DATA), metadata))
    signal = poletrack.read(tmp_path / "bat.wav")
    assert (signal.rate, len(signal)) == (80_000, 5000)
    assert "expanded 10 times" in signal.notes[0]


def test_fuzzed_chunks_are_read_or_refused(tmp_path):
    chance, read = random.Random(0), 0
    for _ in range(500):
        content = bytearray(chance.choice(list(WHOLE.values()))[: chance.choice([70, 3000, None])])
        for _ in range(chance.randrange(4)):
            content[chance.randrange(70)] = chance.choice([0, 1, 3, 24, 127, 255])
        (tmp_path / "a.wav").write_bytes(content)
        with contextlib.suppress(poletrack.InputError):
            read += len(poletrack.read(tmp_path / "a.wav")) > 0
    assert 100 < read < 450
