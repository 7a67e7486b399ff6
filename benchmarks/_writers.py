"""One recording, written in every format that is read. The tests use these writers too."""

import json
import struct
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

Choose = Callable[[list[Any]], Any]
"""Picks one of the ways in which a file may state something."""


@dataclass(frozen=True)
class Truth:
    """Whole numbers, as time by channels, whose first sample is at a moment with a zone."""

    samples: np.ndarray
    rate: int
    start: datetime
    names: list[str]

    @property
    def seconds(self) -> np.ndarray:
        return np.arange(len(self.samples)) / self.rate

    @property
    def dates(self) -> list[datetime]:
        return [self.start + timedelta(seconds=second) for second in self.seconds]


@dataclass(frozen=True)
class Written:
    """A file, the options that it needs, and which parts of the truth it can hold."""

    path: Path
    options: dict[str, Any]
    has_date: bool
    has_names: bool
    scale: float = 1.0


def _columns(truth: Truth, choose: Choose, ways: list[str]) -> tuple[dict, dict, bool]:
    """Return a table with its time stated in one of these ways, the options, and if it is dated."""
    local = [date.replace(tzinfo=None) for date in truth.dates]
    offset = truth.start.strftime("%z")
    parts = ("year", "month", "day", "hour", "minute")
    time, options = {
        "seconds": ({"time (s)": truth.seconds}, {}),
        "milliseconds": ({"t_ms": 1000 * truth.seconds}, {}),
        "ISO": ({"time": [date.isoformat(timespec="microseconds") for date in truth.dates]}, {}),
        "zoned": ({"time": truth.dates}, {}),
        "zone in the title": ({f"Date Time, GMT{offset[:3]}:{offset[3:]}": local}, {}),
        "zone as an option": ({"time": local}, {"time_zone": offset}),
        "Unix": ({"unix_ms": 1000 * (truth.start.timestamp() + truth.seconds)}, {}),
        "parts": (
            {part: [getattr(date, part) for date in local] for part in parts}
            | {"second": [date.second + date.microsecond / 1e6 for date in local]},
            {"time_zone": offset},
        ),
    }[way := choose(ways)]
    table = time | dict(zip(truth.names, truth.samples.T, strict=True))
    return table, options, not way.endswith("seconds")


_IN_ANY_TABLE = ["seconds", "milliseconds", "ISO", "zone in the title", "zone as an option", "Unix"]
_IN_ANY_TABLE += ["parts"]


def text(folder: Path, truth: Truth, choose: Choose) -> Written:
    import pandas as pd

    table, options, has_date = _columns(truth, choose, [*_IN_ANY_TABLE, "zoned"])
    path, encoding = folder / choose(["r.csv", "r.txt.gz"]), choose(["utf-8", "utf-16", "cp1251"])
    dates = {
        k: [x.isoformat(" ", "microseconds") for x in v]
        for k, v in table.items()
        if isinstance(v[0], datetime)
    }
    pd.DataFrame(table | dates).to_csv(
        path, sep=choose([",", ";", "\t"]), index=False, encoding=encoding
    )
    return Written(
        path, options | {"encoding": encoding} if encoding == "cp1251" else options, has_date, True
    )


def parquet(folder: Path, truth: Truth, choose: Choose) -> Written:
    import pandas as pd

    table, options, has_date = _columns(truth, choose, [*_IN_ANY_TABLE, "zoned"])
    pd.DataFrame(table).to_parquet(path := folder / "r.parquet")
    return Written(path, options, has_date, True)


def excel(folder: Path, truth: Truth, choose: Choose) -> Written:
    import openpyxl

    table, options, has_date = _columns(truth, choose, _IN_ANY_TABLE)
    sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
    for row in [list(table), *zip(*table.values(), strict=True)]:
        sheet.append(row)
    book.save(path := folder / "r.xlsx")
    return Written(path, options, has_date, True)


def _arrays(truth: Truth, choose: Choose) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the variables of a file of arrays, and the options that it needs."""
    timing = choose(
        [
            {"fs": truth.rate},
            {"dt": 1 / truth.rate},
            {"sample_rate_khz": truth.rate / 1000},
            {"time_s": truth.seconds},
        ]
    )
    rows, columns = truth.samples.shape
    is_across = choose([False, True])
    is_evident = rows > columns or ("time_s" in timing and rows != columns)
    options = {} if is_evident else {"time_axis": int(is_across)}
    return {"x": truth.samples.T if is_across else truth.samples} | timing, options


def numpy(folder: Path, truth: Truth, choose: Choose) -> Written:
    variables, options = _arrays(truth, choose)
    np.savez(path := folder / "r.npz", **variables)
    return Written(path, options, False, False)


def matlab(folder: Path, truth: Truth, choose: Choose) -> Written:
    from scipy.io import savemat

    variables, options = _arrays(truth, choose)
    variables = choose([variables, {"run": variables}])
    savemat(path := folder / "r.mat", variables, do_compression=choose([False, True]))
    return Written(path, options, False, False)


def hdf5(folder: Path, truth: Truth, choose: Choose) -> Written:
    import h5py

    variables, options = _arrays(truth, choose)
    with h5py.File(path := folder / "r.h5", "w") as file:
        if not choose([False, True]):
            file.update(variables)
            return Written(path, options, False, False)
        axis = choose([0, 1])  # This is how NetCDF states it.
        file["x"], file["obs"] = np.moveaxis(truth.samples, 0, axis), 1000 * truth.seconds
        file["obs"].attrs["units"] = f"milliseconds since {truth.start:%Y-%m-%d %H:%M:%S %z}"
        file["obs"].make_scale()
        file["x"].dims[axis].attach_scale(file["obs"])
    return Written(path, {}, True, False)


def sound(folder: Path, truth: Truth, choose: Choose) -> Written:
    import soundfile

    soundfile.write(
        path := folder / choose(["r.wav", "r.w64"]), truth.samples.astype("i2"), truth.rate
    )
    return Written(path, {}, False, False, 2.0**-15)


def raw(folder: Path, truth: Truth, choose: Choose) -> Written:
    truth.samples.astype(dtype := choose(["<i2", ">f8"])).tofile(path := folder / "r.raw")
    options = {"dtype": dtype, "rate": truth.rate, "interleaved": len(truth.names)}
    return Written(path, options | {"start": truth.start.isoformat()}, True, False)


def sigmf(folder: Path, truth: Truth, choose: Choose) -> Written:
    truth.samples.astype("<i2").tofile(path := folder / "r.sigmf-data")
    about = {"core:datatype": "ri16_le", "core:sample_rate": truth.rate}
    date = truth.start.astimezone(choose([UTC, None])).isoformat().replace("+00:00", "Z")
    meta = {
        "global": about | {"core:num_channels": len(truth.names)},
        "captures": [{"core:datetime": date}],
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return Written(path, {}, True, False)


def tdms(folder: Path, truth: Truth, choose: Choose) -> Written:
    import nptdms

    in_utc = np.datetime64(truth.start.astimezone(UTC).replace(tzinfo=None))
    in_ms = {"wf_increment": 1000 / truth.rate, "wf_xunit_string": "ms", "wf_start_offset": 2000.0}
    properties, clock = choose(
        [
            ({"wf_increment": 1 / truth.rate, "wf_start_time": in_utc}, None),
            (in_ms | {"wf_start_time": in_utc - np.timedelta64(2, "s")}, None),
            ({}, truth.start.timestamp() + 2_082_844_800 + truth.seconds),
        ]
    )
    channels = (
        [] if clock is None else [nptdms.ChannelObject("g", "Time", clock, {"unit_string": "s"})]
    )
    for name, values in zip(truth.names, truth.samples.T, strict=True):
        channels.append(nptdms.ChannelObject("g", name, values.astype("f8"), properties))
    with nptdms.TdmsWriter(path := folder / "r.tdms") as writer:
        writer.write_segment(channels)
    if choose([True, False]):  # The same bytes, row by row, as DAQmx writes them.
        data, rows = bytearray(path.read_bytes()), np.column_stack([x.data for x in channels])
        data[4] |= 1 << 5
        path.write_bytes(data[: -rows.nbytes] + rows.tobytes())
    return Written(path, {}, True, True)


def uff_function(
    name: str, values: np.ndarray, step: float, start: float, kind: int, is_binary: bool
) -> bytes:
    """Return a dataset 58. The `kind` 1 is a time response."""
    first = f"{58:6}b{1:6}{2:6}{11:12}{4 * len(values):12}" if is_binary else f"{58:6}"
    lines = [f"{-1:6}", first, *["NONE"] * 5]
    lines.append(f"{kind:5}{0:10}{0:5}{0:10} {name:10}{1:10}{3:4} {'NONE':10}{1:10}{3:4}")
    lines.append(f"{2:10}{len(values):10}{1:10}{start:13.5E}{step:13.5E}{0:13.5E}")
    lines += [
        f"{quantity:10}{0:5}{0:5}{0:5} {'NONE':20} {'NONE':20}" for quantity in (17, 12, 0, 0)
    ]
    rows = (
        "".join(f"{x:13.5E}" for x in values[k : k + 6]) + "\n" for k in range(0, len(values), 6)
    )
    data = values.astype("<f4").tobytes() if is_binary else "".join(rows).encode()
    return "\n".join([*lines, ""]).encode() + data + b"    -1\n"


def uff(folder: Path, truth: Truth, choose: Choose) -> Written:
    pairs, is_binary = zip(truth.names, truth.samples.T, strict=True), choose([False, True])
    records = (
        uff_function(name, values, 1 / truth.rate, 0, 1, is_binary) for name, values in pairs
    )
    (path := folder / "r.uff").write_bytes(b"".join(records))
    return Written(path, {}, False, True)


def comtrade(folder: Path, truth: Truth, choose: Choose) -> Written:
    (count, width), year = truth.samples.shape, choose([1999, 1991, 2013])
    kind, offset = choose(["BINARY", "ASCII"]), truth.start.strftime("%z")
    lines = ["station,relay" + f",{year}" * (year > 1991), f"{width},{width}A,0D"]
    ratio = ",1,1,P" * (year > 1991)
    lines += [f"{k},{name},,,V,1,0,0,-32767,32767{ratio}" for k, name in enumerate(truth.names, 1)]
    date = truth.start.strftime(("%m/%d/%y" if year == 1991 else "%d/%m/%Y") + ",%H:%M:%S.%f")
    lines += ["50", "1", f"{truth.rate},{count}", date, date, kind, *["1"] * (year > 1991)]
    lines += [f"{offset[:3]}h{offset[3:]},x", "0,0"] * (year == 2013)
    rows = [
        (k + 1, round(1e6 * k / truth.rate), *row) for k, row in enumerate(truth.samples.tolist())
    ]
    data = b"".join(struct.pack(f"<II{width}h", *row) for row in rows)
    data = data if kind == "BINARY" else "\n".join(",".join(map(str, row)) for row in rows).encode()
    config = "\n".join([*lines, ""]).encode()
    if choose([False, True]):
        mark = f"--- file type: DAT {kind}: {len(data)} ---\n".encode()
        (path := folder / "r.cff").write_bytes(b"--- file type: CFG ---\n" + config + mark + data)
    else:
        (folder / "r.dat").write_bytes(data)
        (path := folder / "r.cfg").write_bytes(config)
    return Written(path, {} if year == 2013 else {"time_zone": offset}, True, True)


def seismic(folder: Path, truth: Truth, choose: Choose) -> Written:
    import pymseed

    traces = pymseed.MS3TraceList()
    for k, values in enumerate(truth.samples.T):
        source = f"FDSN:XX_{k:05}__H_H_Z"
        traces.add_data(
            source, values.tolist(), "i", truth.rate, starttime_seconds=truth.start.timestamp()
        )
    traces.to_file(path := folder / "r.mseed", max_record_length=512, format_version=choose([2, 3]))
    return Written(path, {}, True, False)


WRITERS = {
    writer.__name__: writer
    for writer in (
        sound,
        text,
        parquet,
        numpy,
        hdf5,
        matlab,
        sigmf,
        raw,
        excel,
        tdms,
        uff,
        comtrade,
        seismic,
    )
}
