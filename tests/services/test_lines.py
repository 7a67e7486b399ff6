"""`poletrack send - --lines`."""

import subprocess

import numpy as np
import pytest

from live import POLETRACK, RATE, Command, assert_same, offline, read_until, rows, tone
from poletrack import InputError
from poletrack_services.cli.lines import Lines
from poletrack_services.cli.options import InputOptions


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(text, **options):
        (tmp_path / "lines").write_bytes(text.encode())
        with (tmp_path / "lines").open() as file:
            monkeypatch.setattr("sys.stdin", file)
            lines = Lines(InputOptions(**{"rate": 1} | options))
            columns = np.concatenate(list(lines.blocks()), axis=1)
        return {one.name: x.tolist() for one, x in zip(lines.channels, columns, strict=True)}

    return read


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1\r\n2\r\n\r\n# note\n3", {}, {"stdin": [1, 2, 3]}),
        ("7\n1 2\n3 4\n5 6\n", {}, {"stdin:0": [1, 3, 5], "stdin:1": [2, 4, 6]}),
        ("time,a,b\ns,V,mV\n0,1,2\n1,3,4\n", {}, {"stdin:a": [1, 3], "stdin:b": [2, 4]}),
        (
            "2026-01-01 10:00:00;1,5\n2026-01-01 10:00:01;2,5\n",
            {"decimal": ","},
            {"stdin": [1.5, 2.5]},
        ),
        ("a\tb\n1\t2\n", {"channel": ["b"]}, {"stdin": [2]}),
    ],
    ids=["one column", "begun in mid-line", "a header", "dates and commas", "a chosen column"],
)
def test_columns(read, text, options, expected):
    assert read(text, **options) == expected


def test_a_line_that_cannot_be_read_is_a_missing_sample(read, capsys):
    assert np.array_equal(read("1\n2\n3\n4x\n5\n")["stdin"], [1, 2, 3, np.nan, 5], equal_nan=True)
    assert "cannot read the line '4x'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1\n", {"rate": None}, "needs --rate"),
        ("hello\n", {}, "has a number"),
        ("1" * 200_000, {}, "for binary samples"),
        ("a,b\n1,2\n", {"channel": ["c"]}, "no column 'c'"),
    ],
    ids=["no rate", "text", "no lines", "an unknown column"],
)
def test_what_cannot_work_is_refused(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_rows_come_while_the_pipe_is_still_open(service, name):
    samples, flags = tone(9), ["--lines", "--rate", RATE, "--stream", name, "--to", service.ingest]
    expected = offline(name, samples)
    with Command("send", "-", *flags, program=POLETRACK, stdin=subprocess.PIPE) as sender:
        sender.process.stdin.write("".join(f"{sample!r}\n" for sample in samples.tolist()))
        sender.process.stdin.flush()
        assert_same(rows(read_until(service, name, expected["time"][-1])), expected)
        sender.process.stdin.close()
        assert sender.finish() == 0
