"""However a table is saved, it reads as the clean file does, or the message names the cause."""

import gzip
import random
import re
import tracemalloc
from datetime import UTC, datetime, timedelta
from importlib import import_module

import numpy as np
import pytest

from poletrack import InputError
from poletrack.files import open_recording

TIME = np.arange(300) / 500
A = np.round(np.cos(2 * np.pi * 40 * TIME + 0.3), 5)
B = np.round(1500 * np.sin(2 * np.pi * 20 * TIME + 0.1), 2)
NOON = datetime(2024, 3, 25, 11, 59, 59, 900_000, UTC)


def table(header="time (s),a,b\n", row="{t:.3f},{a},{b}\n", start=NOON):
    dates = (start + timedelta(seconds=t) for t in TIME)
    rows = enumerate(zip(TIME, dates, A, B, strict=True))
    return header + "".join(
        row.format(k=k, t=t, ms=2 * k, date=date, a=a, b=b) for k, (t, date, a, b) in rows
    )


CLEAN = table()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_line(number, text, source=CLEAN):
    lines = source.splitlines(keepends=True)
    lines[number - 1] = text
    return "".join(lines)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with open_recording(path, **options) as recording:
            return recording, recording.read()

    return read


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": table("Zeit [µs],a (m/s²),b (°C)\n", "{ms}000,{a},{b}\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands": table(row='{t:.3f},{a},"{b:,}"\n'),
    "thousands points": table("t;a;b\n", "{t:.3f};{a};{b:,}\n").translate({44: 46, 46: 44}),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "Fortran exponents": table(row="{t:.3f},{a:.9E},{b:.9E}\n").replace("E", "D"),
    "preamble": "Model,X-200\nRecord Length,300,points\nSaved,2024-01-02\n\n" + CLEAN,
    "preamble of numbers": "300\n1,2\nRun 7\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "comments": table("# made by savetxt\n# time (s) a b\n", "{t} {a} {b}\n"),
    "aligned columns": table("   Time in ms    a     b\n", "  {ms:6}  {a:10}  {b:10}\n"),
    "row of units": table("X,a,b,\nms,Volt,Volt,\n", "{ms},{a},{b},\n"),
    "title of two lines": table('"time\n(ms)",a,b\n', "{ms},{a},{b}\n"),
    "numbered channels": table("x-axis,1,2\nsecond,Volt,Volt\n"),
    "LabVIEW": table(
        "LabVIEW Measurement\t\nDate\t2024/03/25\nTime\t12:00:00.5\n***End_of_Header***\t\n\t\n"
        "Samples\t300\t300\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.002\t0.002\t\n"
        "***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n",
        "{t:.6f}\t{a}\t{b}\n",
    ),
    "two header rows": table("Clock,Sensors,\ntime (s),a,b\n"),
    "units in cells": table("time,a,b\n", "{ms} ms,{a} V,{b} Pa\n"),
    "unit in the preamble": table("Horizontal Units,ms\nTime,a,b\n", "{ms},{a},{b}\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "empty rows": CLEAN.replace("\n0.100", "\n\n,,\n  \n0.100") + ",,\n\n",
    "footer": CLEAN + "\nEnd of record\nTotal,300\n",
    "repeated header": CLEAN.replace("\n0.100", "\ntime (s),a,b\n0.100"),
    "repeated row": with_line(9, 2 * CLEAN.splitlines(keepends=True)[8]),
    "no header": table(""),
    "double spacing": CLEAN.replace("\n", "\r\r\n"),
    "lists": table("", "[{t}, {a}, {b}]\n"),
    "time for each channel": table("t (s),a,t (s),b\n", "{t},{a},{t},{b}\n"),
    "time last": table("a,b,elapsed_ms\n", "{a},{b},{ms}\n"),
    "pandas index": table(",time,a,b\n", "{k},{t},{a},{b}\n"),
    "column of text": table("t,state,a,b\n", "{t},ok,{a},{b}\n"),
    "index and increment": table(
        "X,a,b,Start,Increment,\nSequence,Volt,Volt,0.0e+00,2.0e-03,\n", "{k},{a},{b},\n"
    ),
    "index and interval": table("Sample interval: 2 ms\nindex,a,b\n", "{k},{a},{b}\n"),
    "rate in a comment": table("# fs = 0.5 kHz\n", "{a},{b}\n"),
    "rate in a cell": table("Sampling Rate [Hz];500,0\na;b\n", "{a};{b}\n"),
    "facts beside the data": with_line(
        1, f"Record Length,300,,0.0,{A[0]},{B[0]},\n", table("", ",,,{t},{a},{b},\n")
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_variant_reads_as_the_clean_file(read, content):
    recording, (a, b) = read(content)
    assert [(one.rate, one.is_complex) for one in recording.channels] == [(500, False)] * 2
    assert recording.channels[0].start == pytest.approx(0, abs=1e-12)
    np.testing.assert_array_equal(a, A)
    np.testing.assert_array_equal(b, B)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("stamp,a,b\n", "{date:%Y-%m-%dT%H:%M:%S.%fZ},{a},{b}\n"),
        ("stamp,a,b\n", "{date:%Y-%m-%d %H:%M:%S.%f+00:00},{a},{b}\n"),
        ("", "{date:%Y/%m/%d %H:%M:%S.%f} {a} {b}\n"),
        ("Datum;Uhrzeit;a;b\n", "{date:%d.%m.%Y};{date:%H:%M:%S,%f};{a};{b}\n"),
        ("when,a,b\n", "{date:%m/%d/%Y %I:%M:%S.%f %p},{a},{b}\n"),
        ("when,a,b\n", "{date:%d-%b-%Y %H:%M:%S.%f},{a},{b}\n"),
    ],
)
def test_dates_become_unix_time(read, header, row):
    recording, (a, _) = read(table(header, row))
    assert recording.channels[0].rate == 500
    assert recording.channels[0].start == pytest.approx(NOON.timestamp(), abs=1e-6)
    np.testing.assert_array_equal(a, A)


def test_a_clock_is_followed_through_midnight(read):
    late = NOON + timedelta(hours=12)
    recording, (a, _) = read(table("clock,a,b\n", "{date:%H:%M:%S.%f},{a},{b}\n", late))
    assert (recording.channels[0].rate, len(a)) == (500, len(A))
    assert recording.channels[0].start == pytest.approx(86399.9)


def test_unix_milliseconds_are_known_by_their_size(read):
    recording, _ = read(table("timestamp,a,b\n", "1700000000{ms:03},{a},{b}\n"))
    assert (recording.channels[0].rate, recording.channels[0].start) == (500, 1_700_000_000)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("t,z\n", "{t},{a}{b:+}j\n"),
        ("", "{t} ({a}{b:+}j)\n"),
        ("t,z\n", "{t},{a}{b:+}i\n"),
        ("t,real,imag\n", "{t},{a},{b}\n"),
        ("time,I,Q\n", "{t},{a},{b}\n"),
    ],
)
def test_complex_samples(read, header, row):
    recording, (z,) = read(table(header, row))
    assert (recording.channels[0].name, recording.channels[0].is_complex) == ("log", True)
    np.testing.assert_array_equal(z, A + 1j * B)


@pytest.mark.parametrize(
    "content",
    [
        table("", "{a}\n"),
        table("volts\n", "{a}\n").replace(".", ","),
        table("", "{a}\n").replace(".", ","),
        table(",0\n", "{k},{a}\n"),
        table("volts,remark\n", "{a},checked\n"),
        table("volts\n-\n", "{a}\n"),
        ",".join(map(str, A)),
        str(A.tolist()),
        table("volts\n\n", "{a}\n\n"),
    ],
    ids=[
        "bare",
        "decimal commas",
        "decimal commas alone",
        "pandas",
        "remarks",
        "no unit",
        "one line",
        "a list",
        "double spacing",
    ],
)
def test_a_single_channel(read, content):
    np.testing.assert_array_equal(read(content, rate=500)[1], [A])


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-"])
@pytest.mark.parametrize("line", [2, 3, 100])
def test_an_empty_cell_is_a_gap_in_its_channel_only(read, cell, line):
    _, (a, b) = read(with_line(line, f"{TIME[line - 2]},{cell},{B[line - 2]}\n"))
    assert np.flatnonzero(np.isnan(a)).tolist() == [line - 2]
    np.testing.assert_array_equal(b, B)


@pytest.mark.parametrize("end", ["\n", "\r\r\n"], ids=["plain", "double spacing"])
@pytest.mark.parametrize(
    ("empty", "missing"), [("", [7, 100, 101]), ('""', [0, 1, 100])], ids=["Excel", "pandas"]
)
def test_an_empty_cell_in_a_lone_column_is_a_gap(read, empty, missing, end):
    if empty and end != "\n":
        missing = missing[2:]
    cells = [empty if k in missing else str(a) for k, a in enumerate(A)]
    _, (a,) = read(end.join(["volts", *cells, "", ""]), rate=500)
    np.testing.assert_array_equal(a, np.where(np.isin(range(len(A)), missing), np.nan, A))


@pytest.mark.parametrize("line", ["\n", "a,b\n", "####,####\n"])
def test_a_line_that_takes_no_time_is_reported_where_no_clock_shows_it(read, line):
    recording, (a, _) = read(with_line(100, line, table("a,b\n", "{a},{b}\n")), rate=500)
    np.testing.assert_array_equal(a, np.delete(A, 98))
    assert "from line 100 on, take up no time" in " ".join(recording.notices)


def test_a_spoilt_first_value_is_not_a_title_in_silence(read):
    recording, _ = read(table("volts\nca. 0.98\n", "{a}\n"), rate=500)
    assert "'ca. 0.98' is taken for the column's name" in " ".join(recording.notices)


def test_a_rising_column_is_not_dropped_in_silence(read):
    content = table("depth,a\n", "{t},{a}\n")
    assert "'depth' rises steadily" in read(content, rate=500)[0].notices[0]
    np.testing.assert_array_equal(read(content, rate=500, time_column="none")[1], [TIME, A])


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("time,V(out),V(in)\n", ["V(out)", "V(in)"]),
        ("time,Ux,Uy\nTS,m/s,m/s\n,Smp,Smp\n", ["Ux", "Uy"]),
    ],
    ids=["SPICE", "data logger"],
)
def test_channels_get_the_names_that_tell_them_apart(read, header, names):
    recording, (b,) = read(table(header), channel=names[1:])
    assert recording.channels[0].name == f"log:{names[1]}"
    np.testing.assert_array_equal(b, B)


def test_missing_rows_are_a_gap(read):
    lines = CLEAN.splitlines(keepends=True)
    _, (a, _) = read("".join(lines[:51] + lines[52:201] + lines[221:]))
    expected = A.copy()
    expected[50] = expected[200:220] = np.nan
    np.testing.assert_array_equal(a, expected)


AMBIGUOUS = {
    "no rate": (table("a,b\n", "{a},{b}\n"), r"found: a, b.*`rate", {"rate": 500}),
    "no unit": (table("time,a,b\n", "{ms},{a},{b}\n"), "`time_unit", {"time_unit": "ms"}),
    "odd unit": (table("t (ticks),a,b\n", "{ms},{a},{b}\n"), "'ticks'.*`rate", {"rate": 500}),
    "two clocks": (
        table("t (s),a,t (s)\n", "{t},{a},{k}\n"),
        "columns 0 and 2.*`time_column",
        {"time_column": "0"},
    ),
    "day or month": (
        table("when,a,b\n", "01/02/2024 {date:%H:%M:%S.%f},{a},{b}\n"),
        "01/02/2024.*`date_order",
        {"date_order": "dmy"},
    ),
}


@pytest.mark.parametrize(("content", "message", "cure"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_an_ambiguity_is_named_and_its_flag_settles_it(read, content, message, cure):
    with pytest.raises(InputError, match=message):
        read(content)
    recording, (a, *_) = read(content, **cure)
    assert recording.channels[0].rate == 500
    np.testing.assert_array_equal(a, A)


def test_a_spreadsheet_date_is_not_taken_for_seconds(read):
    content = "time,a\n" + "".join(f"{45376.5 + k / 8640000},{k % 3}\n" for k in range(300))
    with pytest.raises(InputError, match="`time_unit"):
        read(content)
    assert read(content, time_unit="d")[0].channels[0].rate == 100


def test_a_point_before_three_digits_is_not_guessed_among_whole_numbers(read):
    content = "t (ms);a\n0;950\n1;1.050\n2;980\n"
    with pytest.raises(InputError, match=r"'1.050'.*`decimal"):
        read(content)
    assert read(content, decimal=",")[1][0].tolist() == [950, 1050, 980]


def test_a_comma_before_three_digits_is_not_guessed(read):
    content = "t (ms);a\n" + "".join(f"{k};1,{200 + k}\n" for k in range(50))
    with pytest.raises(InputError, match=r"'1,200'.*`decimal"):
        read(content)
    assert read(content, decimal=",")[1][0][0] == 1.2
    assert read(content, decimal=".")[1][0][0] == 1200


REFUSED = {
    "word in a cell": (with_line(100, "0.196,about 3,1\n"), "line 100 has 'about 3' in 'a'"),
    "word in the first row": (with_line(2, "0.000,about 3,1\n"), "line 2 has 'about 3'"),
    "word in the first stamp": (with_line(2, "ca. 0.000,3,1\n"), "line 2 has 'ca. 0.000'"),
    "word near the top": (with_line(4, "oops,3,1\n"), "line 4 has 'oops'"),
    "text amid the rows": (with_line(100, "sensor restarted\n"), "line 100"),
    "another unit": (
        with_line(100, "0.196,3 mV,1\n", table(row="{t},{a} V,{b}\n")),
        "line 100 has '3 mV'",
    ),
    "extra cell": (with_line(100, "0.196,1,234.5,7\n"), "line 100 has 4 cells"),
    "commas for both jobs": (CLEAN.replace(".", ","), "3 names.*6 cells"),
    "cut in a row": (CLEAN[: CLEAN.rindex(",")], "truncated in line 301"),
    "time runs backwards": (with_line(100, "0.001,1,1\n"), "backwards in data row 99"),
    "wild stamp": (CLEAN + "1e15,1,1\n", "jumps over"),
    "channels in turn": (table("t,axis,g\n", "{t},x,{a}\n{t},y,{b}\n"), "2 values of 'axis'"),
    "numbered channels in turn": (table("t,ch,g\n", "{t},0,{a}\n{t},1,{b}\n"), "values of 'ch'"),
    "samples along lines": (table("NPTS= 600, DT= .002 SEC\n", "{a} {b}\n"), "along the lines"),
    "header alone": ("time,a,b\n", "no rows of numbers"),
    "prose": ("Dear reader,\nthere are 3 things to say.\n", "no rows of numbers"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_damage_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_channels_are_chosen_by_name_or_by_index_among_the_data(read):
    for channel in ("b", "B", "b (Pa)", 1):
        recording, (b,) = read(table("time (s),a (V),b (Pa)\n"), channel=[channel])
        assert recording.channels[0].name == "log:b"
        np.testing.assert_array_equal(b, B)
    with pytest.raises(InputError, match=r"no channel '2'.*0 or 'a', 1 or 'b'"):
        read(CLEAN, channel=[2])


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("poletrack.files._source._BLOCK_ROWS", 2**12)
    monkeypatch.setattr("poletrack.files._text.rows._BLOCK_CHARACTERS", 2**14)
    import_module("poletrack.stream")  # Or its import would count in the first peak.
    peaks = []
    for count in (20_000, 60_000):
        path = tmp_path / f"{count}.csv"
        path.write_text("t (ms),a\n" + "".join(f"{k},{k % 7}\n" for k in range(count)))

        tracemalloc.start()
        with open_recording(path) as recording:
            assert sum(len(a) for (a,) in recording.blocks(2**12)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


PIECES = [*',;\t \n\r".-+e#:/()j0', "\0", "NaN", "1e999", "1e-320", "9" * 30, "é", "\ufeff", "time"]


def mutated(text, generator):
    for _ in range(generator.choice([1, 2, 5, 30])):
        at = generator.randrange(min(len(text), generator.choice([60, 10_000])) + 1)
        cut = generator.choice([0, 0, 1, 3, 40, 10_000])
        text = text[:at] + generator.choice([*PIECES, "", text[at - 20 : at]]) + text[at + cut :]
    return text


def test_fuzzed_text_is_read_or_refused(read):
    generator = random.Random(6)
    sources = [text[:700] for text in SAME.values() if isinstance(text, str)]
    sources.append(table("stamp,z\n", "{date:%d.%m.%Y %H:%M:%S.%f},{a}{b:+}j\n")[:900])
    outcomes = []
    for _ in range(400):
        text = mutated(generator.choice(sources).rpartition("\n")[0] + "\n", generator)
        try:
            recording, channels = read(text, rate=generator.choice([None, 500]), span=(-1e3, 1e3))
        except InputError:
            outcomes.append("refused")
        else:
            assert {len(channel) for channel in channels} == {recording.length}
            outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 50
