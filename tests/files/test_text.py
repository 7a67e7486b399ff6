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
from poletrack.files._recording import open_recording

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
SEGMENT = "\t\nChannels\t2\t\t\nX0\t{0}\t{0}\t\nDelta_X\t0.002\t0.002\t\nX_Value\ta\tb\tComment\n"
SEGMENTED = table("", "{t:.3f}\t{a}\t{b}\n")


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


INFLUX = (
    "#group,false,false,true,false,false,false,true\n,result,table,_start,_time,a,b,_measurement\n"
)
TOA5 = (
    '"TOA5","Site","CR6","7"\n"TIMESTAMP","RECORD","a","b"\n"TS","RN","g","mm"\n"","","Avg","Max"\n'
)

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
    "unit of two lines": table('time,a,b\n"ms\n",V,"V\n\nrms"\n', "{ms},{a},{b}\n"),
    "remark of two lines": table("t,a,b,remark\n", '{t},{a},{b},"x\n1,2"\n'),
    "descriptions last": table("Time,a,b\nms,mm,mm\nClock,Mid span,Pier\n", "{ms},{a},{b}\n"),
    "descriptions between": table(
        "Time,a,b\nSince start,Mid span,Pier\nms,g,g\n", "{ms},{a},{b}\n"
    ),
    "numbers among the titles": table("Time,a,b\nms,mm,mm\nGain,12,34\n", "{ms},{a},{b}\n"),
    "JSON lines": table("", '{{"t": {t}, "a": {a}, "b": {b}}}\n'),
    "a word before each line": table("", "Data: {t},{a},{b}\n"),
    "LabVIEW in segments, untimed": SEGMENT.format(0)
    + table("", "\t{a}\t{b}\n").replace(
        f"\n\t{A[150]}\t{B[150]}\n", f"\n{SEGMENT.format(0.3)}\t{A[150]}\t{B[150]}\n", 1
    ),
    "units first": table("ms,mm,mm\nTime,a,b\n", "{ms},{a},{b}\n"),
    "settings of each channel": table(
        "CHANNELS: 3\n\nTime 1 - default\ta\tb\nms\tg\tg\nT0 =10:20\tT0 =10:20\tT0 =10:20\n"
        "-\tfg = 80 Hz\tfg = 80 Hz\n\n",
        "{ms}\t{a}\t{b}\n",
    ),
    "LabVIEW, a clock each": table(
        "X_Dimension\tTime\t\tTime\t\nX_Value\ta\tX_Value\tb\tComment\n", "{t}\t{a}\t{t}\t{b}\n"
    ),
    "LabVIEW in segments": SEGMENT.format(0)
    + SEGMENTED.replace("\n0.300", f"\n{SEGMENT.format(0.3)}0.300"),
    "labels in each line": table("Booting v2\n", "t:{t}, a: {a}\tb={b} Pa\n"),
    "series in turn": table("t,axis,g\n", "{t},a,{a}\n{t},b,{b}\n"),
    "series in turn, numbered": table("t,ch,g\n", "{t},0,{a}\n{t},1,{b}\n"),
    "series in turn, untimed": table("# fs = 500 Hz\nsensor,g\n", "a,{a}\nb,{b}\n"),
    "series in turn, staggered": table("t,tag,g\n", "{t},a,{a}\n{t:.3f}0001,b,{b}\n"),
    "a sensor's state": table("t,a,b,sensor\n", "{t},{a},{b},OK\n").replace("5,OK", "5,CLIP"),
    "a date for each channel": table(
        '"SampleRate",500,500\n"BlockSize",300,300\n"Date",2024/03/15,2024/03/15\n', ",{a},{b}\n"
    ),
    "a total of samples": table("Channels: 2\nTotal samples: 600\nfs = 500\n", "{a},{b}\n"),
    "a clock in the preamble": table("fs,500\nTimestamp,Off\nFilter,None\na,b\n", "{a},{b}\n"),
    "offsets above the names": table("Offset,0.0E+00,0.0E+00\nTime,a,b\n"),
    "series with a stray": table("t,sensor,g\n0,boot,1\n", "{t},a,{a}\n{t},b,{b}\n"),
    "series stacked": table("Series;Time;Value\n", "a;{t};{a}\n") + table("", "b;{t};{b}\n"),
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
    assert [one.name for one in recording.channels] in (
        ["log:a", "log:b"],
        ["log:0", "log:1"],
        ["log:1", "log:2"],
    )


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_size_of_the_blocks_does_not_matter(read, content, monkeypatch):
    monkeypatch.setattr("poletrack.files._text.lines._BLOCK_BYTES", 997)
    monkeypatch.setattr("poletrack.files._text.reader._HEAD_LINES", 60)
    np.testing.assert_array_equal(read(content)[1], [A, B])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (INFLUX, ",,0,2024-03-25T11:00:00Z,{date:%Y-%m-%dT%H:%M:%S.%fZ},{a},{b},pump\n"),
        ("", "{date:%Y-%m-%d %H:%M:%S.%f} {a:.5f},{b:.2f}\n"),
        (TOA5, '"{date:%Y-%m-%d %H:%M:%S.%f}",{k},{a},{b}\n'),
        (
            "[2024-03-25 11:59:58.0] Sensor 2 is ready\n[2024-03-25 11:59:58.1] a,b\n",
            "[{date:%Y-%m-%d %H:%M:%S.%f}] {a}, {b}\n",
        ),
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
    assert recording.channels[0].name in ("log:a", "log:0")


@pytest.mark.parametrize("options", [{}, {"decimal": "."}])
def test_a_serial_monitors_commas_part_its_values(read, options):
    content = table("11:59:59.898 -> 22\n", "{date:%H:%M:%S.%f} -> 6{ms:02},422\n")[:1200]
    recording, (a, b) = read(content.rpartition("\n")[0], **options)
    assert (recording.channels[0].rate, a[:2].tolist(), set(b)) == (500, [600, 602], {422})


def test_influx_series_are_lined_up_by_their_stamps(read):
    row = ",,{},{{date:%Y-%m-%dT%H:%M:%S.%fZ}},{{{}}},acc,{}\n"
    late = NOON + timedelta(seconds=0.01)
    header = ",result,table,_time,_value,_field,host\n"
    content = table(header, row.format(0, "a", "north")) + table(
        f"\n{header}", row.format(1, "b", "east"), late
    )
    recording, (a, b) = read(content)
    assert [one.name for one in recording.channels] == ["log:north", "log:east"]
    np.testing.assert_array_equal([a, b], [[*A, *[np.nan] * 5], [*[np.nan] * 5, *B]])
    recording, (b,) = read(content, channel="east")
    assert recording.channels[0].start == pytest.approx(late.timestamp(), abs=1e-6)
    np.testing.assert_array_equal(b, B)


def test_series_at_different_rates_are_chosen_one_at_a_time(read):
    content = table("sensor,t,g\n", "fast,{k}e-3,{a}\n") + table("", "slow,{t},{b}\n")
    with pytest.raises(InputError, match=r"fast \(1000 Hz\), slow \(500 Hz\)"):
        read(content)
    recording, (b,) = read(content, channel="slow")
    assert recording.channels[0].rate == 500
    np.testing.assert_array_equal(b, B)


def test_a_slow_series_among_a_fast_one_is_not_mixed_into_it(read):
    rows = (
        f"{t},fast,{a}\n" + f"{t},slow,7\n" * (k % 20 == 0)
        for k, (t, a) in enumerate(zip(TIME, A, strict=True))
    )
    np.testing.assert_array_equal(read("t,kind,g\n" + "".join(rows), channel="fast")[1], [A])


def test_a_column_of_states_makes_no_series(read):
    content = "t,state,a\n" + "".join(
        f"{k // 4},{'up' if k % 7 else 'down'},{k % 5}\n" for k in range(400)
    )
    assert read(content, time_unit="s")[1][0].tolist() == [k % 5 for k in range(400)]


@pytest.mark.parametrize(
    ("header", "between"),
    [
        ("PEER RECORD\n  598  .0020  NPTS, DT\n", " "),
        ("NPTS=  598, DT= .002 SEC\n", " "),
        (
            "TIMESERIES XX_A__HHZ_D, 598 samples, 500 sps, 2024-03-25T12:00:00.0, SLIST, FLOAT\n",
            "\t",
        ),
        ("Sampling Freq(Hz) 500Hz\n", "  "),
    ],
    ids=["old PEER", "PEER", "SLIST", "no count"],
)
def test_one_channel_wrapped_over_the_lines(read, header, between):
    samples = np.round(np.sin(np.arange(598) / 5), 4)
    lines = (between.join(map(str, samples[k : k + 5])) + "\n" for k in range(0, 598, 5))
    recording, channels = read(header + "".join(lines))
    assert recording.channels[0].rate == 500
    np.testing.assert_array_equal(channels, [samples])


def test_three_phases_are_not_one_wrapped_channel(read):
    for step in (0.05, 1.0, 3.0):
        phases = np.cos(step * np.arange(300)[:, None] + 2 * np.pi / 3 * np.arange(3)).round(4)
        content = "".join(" ".join(map(str, row)) + "\n" for row in phases)
        np.testing.assert_array_equal(read(content, rate=1)[1], phases.T)


def test_a_minimum_is_no_clock_and_a_name_gets_only_its_own_column(read):
    content = table("t (s),total (Min),total (Max),load (Mean)\n", "{t},{k}.5,{ms},{a}\n")
    assert read(content, channel="total (Min)")[1][0][0] == 0.5
    np.testing.assert_array_equal(read(content, channel="LOAD [mean]")[1], [A])
    with pytest.raises(InputError, match=r"no channel 'load \(Max\)'"):
        read(content, channel="load (Max)")


def test_a_stated_rate_stands_in_for_stamps_that_come_in_bursts(read):
    rows = (f"{a},12:00:{k // 10 * 0.02 + k // 10 % 2 * 0.008:06.3f}\n" for k, a in enumerate(A))
    recording, channels = read("%Sample Rate = 500.0 Hz\n" + "".join(rows))
    assert recording.channels[0].rate == 500
    np.testing.assert_array_equal(channels, [A])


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
    "records wrapped": (table("NPTS= 450, DT= .002 SEC\n", "{a} {b}\n"), "along the lines"),
    "series without labels": (CLEAN + table(""), r"backwards in data row 301.*split the file$"),
    "another rate further down": (
        table("Delta_X,0.002\na,b\n", "{a},{b}\n") + table("Delta_X,0.004\na,b\n", "{a},{b}\n"),
        "line 303",
    ),
    "a break within a unit": (table('time,a,b\n"m\ns",V,V\n', "{ms}.5,{a},{b}\n"), "'m s'"),
    "two units": (
        table('time,a,b\n"ms\nsecond line",V,V\n', "{ms}.5,{a},{b}\n"),
        "not a known unit",
    ),
    "newest first": ("t,a\n" + "".join(f"{-k}.5,{k % 3}\n" for k in range(99)), "split the file$"),
    "too many series": ("t,sensor,a\n" + "".join(f"0,s{k},1\n" for k in range(1100)), "over 1,024"),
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
    monkeypatch.setattr("poletrack.files._text.lines._BLOCK_BYTES", 2**14)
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


def test_wide_tables_and_long_lines_up_to_their_limits(read):
    wide = np.arange(20)[:, None] * np.arange(2000) % 7
    text = "".join(",".join(map(str, row)) + "\n" for row in wide)
    np.testing.assert_array_equal(read(text, rate=1)[1], wide.T)
    assert read(",".join(["1.5", "2"] * 50_000), rate=1)[1][0].tolist() == [1.5, 2] * 50_000
    with pytest.raises(InputError, match="40,000 columns"):
        read(("1," * 39_999 + "2\n") * 20, rate=1)
    with pytest.raises(InputError, match="line of over 16 MB"):
        read("1," * 2**24, rate=1)
    with pytest.raises(InputError, match="100 times its size"):
        read(gzip.compress(b"0\n" * 2**22) * 40, rate=1)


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
