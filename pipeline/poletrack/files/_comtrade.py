"""Reads COMTRADE power-system records: a .cfg file with a .dat file, or a combined .cff file."""

import math
import re
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._dates import chosen_zone, full_year, offset_at
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._libraries import parsing
from poletrack.files._numpy import array_source
from poletrack.files._source import Request, Source
from poletrack.files._text.lines import chosen_encoding

_COUNTS = re.compile(rb"(?im)^ *(\d+) *, *(\d+) *A *, *(\d+) *D\b")
_COMBINED = re.compile(rb"(?i)(\xef\xbb\xbf)?--- *file type: *cfg")
_ZONE = re.compile(r"([-+]?)(\d\d?)(?:h(\d\d))?")

_FOLLOWING = 0.1
"""Rates within this fraction of each other are treated as one sample clock, because some recorders
vary their rate to follow the mains frequency.
"""


def is_record(path: Path) -> bool:
    return _COUNTS.search(_head(_beside(path, ".cfg"))) is not None


def read(request: Request) -> Source:
    import comtrade

    record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True)
    with parsing("COMTRADE"):
        _load(record, _beside(request.path, ".cfg"), request)
        config, times = record.cfg, record.time
        # The library fills rows that are missing from the file with zeros.
        if len(times) > 1 and not times[-1]:
            raise EOFError(
                f"it has fewer than the {len(times)} samples that it declares; get a complete copy"
            )
        if not record.analog_count:
            raise InputError("it is a COMTRADE record without analogue channels")
        kept, rates = _longest_stretch(config.sample_rates, request)
        source = array_source(_analogue(record)[kept], request)
        date = _date(config, request)
    if record.status_count:
        request.notices.append(f"its {record.status_count} status channels are left out")
    labels = _names.unique([x.strip() or str(k) for k, x in enumerate(record.analog_channel_ids)])
    source = replace(source, labels=labels, is_dated=bool(date))
    if not config.timestamp_critical:
        steps = np.concatenate(
            [np.full(count, 1 / rate) for rate, count in _runs(config.sample_rates)]
        )
        times = np.append(0, np.cumsum(steps[1:]))
        if len(rates) == 1:
            return replace(source, rate=rates.pop(), start=date + float(times[kept.start]))
        request.notices.append(f"its rate varies from {min(rates):g} to {max(rates):g} Hz")
    stamps = TimeStamps.of("time", times[kept].__getitem__, source, unit=1, origin=date)
    return timed(source, stamps, request)


def _load(record: Any, path: Path, request: Request) -> None:
    """Load a record's configuration and data into `record`.

    The library allocates memory for whatever counts the configuration claims, so the counts are
    first checked against the size of the files.
    """
    if _COMBINED.match(_head(path)):
        text, data = _sections(path.read_bytes())
    elif (beside := _beside(path, ".dat")).is_file():
        text, data = path.read_bytes(), beside.read_bytes()
    else:
        raise InputError(f"its COMTRADE data file, {beside.name}, is not in the same folder")
    counts = _COUNTS.search(text)
    if not counts or int(counts[2]) + int(counts[3]) > text.count(b"\n"):
        raise ValueError("it states more channels than it describes")
    config = text.decode(chosen_encoding(text, request), errors="replace").replace("\r\n", "\n")
    record.cfg.read(config)
    row = 4 + 2 * record.cfg.analog_count + record.cfg.status_count / 8
    if record.cfg.sample_rates[-1][1] * row > len(data) + 1:
        raise EOFError(
            f"it has fewer than the {record.cfg.sample_rates[-1][1]} samples that it declares; "
            "get a complete copy"
        )
    record.read(config, _with_one_mark(data, record.cfg))


def _sections(combined: bytes) -> tuple[bytes, bytes]:
    """Return the configuration and the data of a .cff. The data come last, and may be binary."""
    if not (mark := re.search(rb"(?im)^--- *file type: *dat[^\n:]*(?:: *(\d+))?.*\n", combined)):
        raise EOFError("it has no section of data")
    text = re.split(rb"(?im)^(?:\xef\xbb\xbf)?--- *file type.*\n", combined[: mark.start()])[1]
    is_counted = mark[1] and b"ascii" not in mark[0].lower()
    return text, combined[mark.end() :][: int(mark[1]) if is_counted else None]


def _analogue(record: Any) -> np.ndarray:
    """Return the analogue channels as an array of shape (samples, channels).

    In binary data of the 1991 revision, the library treats the raw value -1 as missing. Recorders
    write -1 as an ordinary sample, so its scaled value is restored.
    """
    values = np.column_stack(record.analog)
    if record.cfg.rev_year != "1991" or record.cfg.ft.upper() != "BINARY":
        return values
    return np.where(np.isnan(values), [x.b - x.a for x in record.cfg.analog_channels], values)


def _with_one_mark(data: bytes, config: Any) -> bytes:
    """Rewrite the missing values in ASCII data with the marker that the library expects.

    Files mark a missing value with an empty field or with all nines. The library recognises only
    one of the two, depending on the revision of the standard.
    """
    if config.ft.upper() != "ASCII":
        return data
    if config.rev_year == "1991":
        mark, wanted = rb" *999999", b""
    else:
        mark, wanted = rb" *", b"99999"
    missing = re.compile(rb"(?<=,)%s(?=,|\r?$)" % mark)
    rows = (line.split(b",", 2) for line in data.splitlines() if line.count(b",") > 1)
    return b"\n".join(
        b"%s,%s%s" % (n, at, missing.sub(wanted, b"," + rest)) for n, at, rest in rows
    )


def _runs(rates: list[list[Any]]) -> list[tuple[float, int]]:
    """Convert the file's pairs of (rate, last sample number) to pairs of (rate, sample count)."""
    stops = [0, *(stop for _, stop in rates)]
    return [(rate, stop - start) for (rate, stop), start in zip(rates, stops, strict=False)]


def _longest_stretch(stated: list[list[Any]], request: Request) -> tuple[slice, set[float]]:
    """Return the longest stretch of samples with a nearly constant rate, and the rates within it.

    A stretch at the rate that the user requested is preferred to a longer one.
    """
    stretches: list[tuple[slice, set[float]]] = []
    for rate, stop in stated:
        start, rates = stretches[-1][0].stop if stretches else 0, {rate}
        if stretches and math.isclose(min(stretches[-1][1]), rate, rel_tol=_FOLLOWING):
            earlier, rates = stretches.pop()
            start, rates = earlier.start, {*rates, rate}
        stretches.append((slice(start, stop), rates))
    kept, rates = max(stretches, key=lambda x: (request.rate in x[1], x[0].stop - x[0].start))
    if len(stretches) > 1:
        others = " or ".join(dict.fromkeys(f"{min(x):g}" for _, x in stretches if x != rates))
        request.notices.append(
            f"its rate changes, so only samples {kept.start + 1} to {kept.stop} at {min(rates):g} "
            f"Hz are read; set `rate` to {others} to read another part"
        )
    return kept, rates


def _date(config: Any, request: Request) -> float:
    """Return the Unix time of the first sample, or 0 if the record has no date.

    Only the 2013 revision of COMTRADE states a time zone.
    """
    moment = config.start_timestamp
    if moment.timetuple()[:3] == (1, 1, 1):
        return 0.0
    local = moment.replace(year=full_year(moment.year), tzinfo=UTC).timestamp()
    zone = (
        _ZONE.fullmatch(str(getattr(config, "_time_code", "")))
        if config.rev_year == "2013"
        else None
    )
    if zone and request.time_zone is None:
        return local - int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
    return local - offset_at(chosen_zone("", request), local)


def _beside(path: Path, suffix: str) -> Path:
    """Return the file with this `suffix` in a .cfg/.dat pair.

    Any other `path` is returned as is.
    """
    if path.suffix.lower() not in (".cfg", ".dat"):
        return path
    twins = [path.with_suffix(spelling) for spelling in (suffix, suffix.upper())]
    return next(filter(Path.is_file, twins), twins[0])


def _head(path: Path) -> bytes:
    if path.suffix.lower() not in (".cfg", ".cff") or not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(1024)
