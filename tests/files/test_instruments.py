"""The formats of the extras, each written by its library or from its specification."""

import struct
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pymseed
import pytest
from benchmarks._writers import uff_function

import poletrack
from poletrack import InputError

A, B = np.random.default_rng(0).integers(-30_000, 30_000, (2, 600))
TIME = np.arange(600) / 500
NOON = datetime(2024, 3, 25, 12)
UNIX = NOON.replace(tzinfo=UTC).timestamp()


def assert_reads(path, names, samples, rate=500, start=0, **options):
    signal = poletrack.read(path, **options)
    assert [name.partition(":")[2] for name in signal.names] == names
    assert (signal.rate, signal.start) == (rate, pytest.approx(start, abs=1e-6))
    np.testing.assert_allclose(signal.samples.T, samples, rtol=1e-12)
    return signal


def save_book(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_table_is_the_same_as_text_as_a_workbook_and_as_parquet(tmp_path, is_dated):
    times = [NOON + timedelta(seconds=t) for t in TIME] if is_dated else TIME
    frame = pd.DataFrame({"time": times, "a (g)": A / 1000, "state": "ok", "b": B})
    frame.loc[7, "a (g)"] = np.nan
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.set_index("time").to_parquet(tmp_path / "indexed.parquet")
    frame.astype({"time": str} if is_dated else {"state": "category"}).to_parquet(
        tmp_path / "s.parquet"
    )
    for path in tmp_path.iterdir():
        assert_reads(path, ["a", "b"], [frame["a (g)"], B], start=UNIX * is_dated)


def test_parquet_with_series_in_turn_or_with_a_stated_rate(tmp_path):
    frame = pd.DataFrame({"north": A, "east": B}, pd.to_timedelta(TIME, "s").rename("elapsed"))
    frame.rename_axis(columns="sensor").stack().rename("g").reset_index().to_parquet(tmp_path / "t")
    assert_reads(tmp_path / "t", ["north", "east"], [A, B])
    frame = frame.reset_index(drop=True)
    frame.attrs["sample_rate"] = 500
    frame.to_parquet(tmp_path / "t")
    assert_reads(tmp_path / "t", ["north", "east"], [A, B])


def test_the_fullest_sheet_is_read_unless_another_is_named(tmp_path):
    def rows(*columns):
        return [["Sample rate", 500], [], ["x", "y"], *np.transpose(columns).tolist()]

    path = save_book(
        tmp_path / "b.xlsx", Info=[["Run", 7]], Short=rows(B[:50], A[:50]), Long=rows(A, B)
    )
    assert "'Short'" in assert_reads(path, ["x", "y"], [A, B]).notes[0]
    assert_reads(path, ["x", "y"], [B[:50], A[:50]], channel="Short")
    assert_reads(path, ["y"], [A[:50]], channel="Short:y")
    assert_reads(save_book(path, y=rows(B[:50], A[:50]), Long=rows(A, B)), ["y"], [B], channel="y")


def test_a_stray_cell_that_would_fill_the_memory_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = 1, 2
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(InputError, match="1,000,000 rows and 16,384 columns"):
        poletrack.read(tmp_path / "b.xlsx")


def save_tdms(path):
    waveform = {"wf_increment": 0.002, "wf_start_time": np.datetime64(NOON), "wf_start_offset": 0.5}
    scaling = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scaling |= {"NI_Scale[0]_Linear_Slope": 0.25, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    with nptdms.TdmsWriter(path) as writer:
        for part in (slice(0, 250), slice(250, None)):
            writer.write_segment(
                [
                    nptdms.ChannelObject("fast", "a", A[part].astype("i2"), waveform | scaling),
                    nptdms.ChannelObject("fast", "b", B[part] * 1.0, waveform),
                    nptdms.ChannelObject("slow", "Time", TIME[part] * 50, {"unit_string": "s"}),
                    nptdms.ChannelObject("slow", "b", A[part] * 1.0),
                ]
            )
    return path


def test_tdms_is_scaled_and_timed(tmp_path):
    path = save_tdms(tmp_path / "r.tdms")
    assert_reads(path, ["a", "fast/b"], [A / 4 + 1, B], start=UNIX + 0.5, channel="fast")
    assert_reads(path, ["slow/b"], [A], rate=10, channel=2)
    with pytest.raises(InputError, match=r"differ in rate.*slow/b \(10 Hz\)"):
        poletrack.read(path)


def save_uff(path):
    records = [("deck", A, 1, False), ("frf", B, 4, False), ("pier", B, 1, True)]
    path.write_bytes(b"".join(uff_function(x, y, 1 / 12_288, 0.25, *how) for x, y, *how in records))
    return path


def test_the_time_responses_of_a_universal_file(tmp_path):
    assert_reads(save_uff(tmp_path / "u.unv"), ["deck", "pier"], [A, B], rate=12_288, start=0.25)


def save_comtrade(path, kind="ASCII", rates="1\n500,600"):
    path.with_suffix(".cfg").write_text(
        "Zürich,relay,2013\n3,2A,1D\n1,VA,A,,kV,0.5,1,0,-32767,32767,1,1,P\n"
        f"2,IA,A,,A,2,0,0,-32767,32767,1,1,P\n1,trip,,,0\n50\n{rates}\n"
        f"25/03/2024,13:00:00.000000\n25/03/2024,13:00:00.100000\n{kind}\n1\n+1,+1\n0,0\n",
        encoding="cp1252",
    )
    rows = [(k + 1, 2000 * k, a, b, 0) for k, (a, b) in enumerate(zip(A, B, strict=True))]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
    path.write_bytes(text if kind == "ASCII" else b"".join(struct.pack("<IIhhH", *x) for x in rows))
    return path


@pytest.mark.parametrize(
    ("kind", "rates"), [("ASCII", "1\n500,600"), ("BINARY", "1\n500,600"), ("ASCII", "0\n0,600")]
)
def test_comtrade_by_any_of_its_files(tmp_path, kind, rates):
    data = save_comtrade(tmp_path / "fault.dat", kind, rates)
    config = data.with_suffix(".cfg")
    (tmp_path / "fault.cff").write_bytes(
        b"--- file type: CFG ---\n"
        + config.read_bytes()
        + f"--- file type: DAT {kind}: {data.stat().st_size} ---\n".encode()
        + data.read_bytes()
    )
    for path in tmp_path.iterdir():
        assert_reads(path, ["VA", "IA"], [A / 2 + 1, 2 * B], start=UNIX)


def test_comtrade_whose_rate_changes(tmp_path):
    path = save_comtrade(tmp_path / "fault.dat", rates="2\n1000,100\n500,600")
    assert (
        "101 to 600"
        in assert_reads(path, ["IA"], [2 * B[100:]], start=UNIX + 0.101, channel=1).notes[1]
    )
    assert (
        poletrack.read(path, channel=1, rate=1000).samples[:, 0].tolist() == (2 * B[:100]).tolist()
    )


def save_seismic(path, version=2):
    traces = pymseed.MS3TraceList()
    for code, first, values in [("Z", 0, A[:200]), ("Z", 300, A[300:]), ("N", 10, B[10:])]:
        start = UNIX + first / 500
        traces.add_data(
            f"FDSN:XX_STA__H_H_{code}", values.tolist(), "i", 500.0, starttime_seconds=start
        )
    traces.to_file(path, max_record_length=512, format_version=version)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_miniseed_with_a_gap_and_a_late_channel(tmp_path, version):
    k, path = np.arange(600), save_seismic(tmp_path / "quake", version)
    north, up = np.where(k < 10, np.nan, B), np.where((k >= 200) & (k < 300), np.nan, A)
    assert_reads(path, ["XX.STA..HHN", "XX.STA..HHZ"], [north, up], start=UNIX)
    assert_reads(path, ["XX.STA..HHN"], [B[10:]], start=UNIX + 0.02, channel="HHN")


def save_table(path):
    pd.DataFrame({"t": TIME, "a": A}).to_parquet(path)
    return path


SAVERS = {
    "excel": ("python_calamine", lambda path: save_book(path, S=[[k] for k in range(999)])),
    "parquet": ("pyarrow.parquet", save_table),
    "tdms": ("nptdms", save_tdms),
    "uff": ("pyuff", save_uff),
    "comtrade": ("comtrade", save_comtrade),
    "seismic": ("pymseed", save_seismic),
}


@pytest.mark.parametrize("extra", SAVERS)
def test_a_missing_extra_is_named_and_a_cut_file_is_noticed(tmp_path, monkeypatch, extra):
    library, save = SAVERS[extra]
    path = save(tmp_path / "r.dat")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, library, None)
        with pytest.raises(InputError, match=rf"pip install 'poletrack\[{extra}\]'"):
            poletrack.read(path, dtype="int16", rate=1)
    path.write_bytes(path.read_bytes()[:-700])
    try:
        told = " ".join(poletrack.read(path, channel=0).notes)
    except InputError as error:
        told = str(error)
    assert "truncated" in told or "cut " in told


SAC = np.zeros(158, "<i4")
SAC[76], SAC[79] = 6, 100


@pytest.mark.parametrize("dtype", [None, "int16"])
@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("GWF", b"IGWD\0\x08"),
        ("MDF", b"MDF     4.10    "),
        ("SAC", SAC.tobytes()),
        ("EDF", b"0".ljust(168) + b"25.03.2412.00.00"),
        ("m4a", b"\0\0\0\x20ftypM4A "),
    ],
)
def test_other_formats_are_refused_by_name_with_a_way_out(tmp_path, name, head, dtype):
    (tmp_path / "r.bin").write_bytes(head + A[:200].astype("<i2").tobytes())
    with pytest.raises(InputError, match=rf"{name}.*; .*(convert|export|save) it"):
        poletrack.read(tmp_path / "r.bin", dtype=dtype, rate=1)


def test_raw_samples_are_not_advised_for_a_file_with_a_header(tmp_path):
    (tmp_path / "r.bin").write_bytes(
        b"Acme Recorder 3000, firmware 7\0\0" + A.astype("<i2").tobytes()
    )
    with pytest.raises(InputError, match="header") as refusal:
        poletrack.read(tmp_path / "r.bin")
    assert "dtype" not in str(refusal.value)
    assert "header" in poletrack.read(tmp_path / "r.bin", dtype="int16", rate=1).notes[0]
    with zipfile.ZipFile(tmp_path / "r.zip", "w") as archive:
        archive.writestr("a.csv", "1\n2\n")
    with pytest.raises(InputError, match="unpack it"):
        poletrack.read(tmp_path / "r.zip")


def test_real_records(recordings):
    fault = poletrack.read(recordings / "formats" / "comtrade_ascii.cfg")
    assert (fault.rate, fault.samples.shape) == (1200, (40, 4))
    assert fault.samples[0, 0] == pytest.approx(-9.396, abs=1e-3)
    for name, rate, count in [("uff58b", 65_536, 79_292), ("uff58_time", 20_000, 13)]:
        signal = poletrack.read(recordings / "formats" / f"{name}.uff")
        assert (signal.rate, len(signal)) == (rate, count)
