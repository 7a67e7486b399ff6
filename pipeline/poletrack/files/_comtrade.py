"""COMTRADE records of power systems: a .cfg beside a .dat, or both in a .cff."""

import re
from dataclasses import replace
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from poletrack.core import InputError
from poletrack.files import _names
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._libraries import need, parsing
from poletrack.files._numpy import array_source
from poletrack.files._source import Request, Source
from poletrack.files._text.lines import encoding_of

_COUNTS = re.compile(rb"(?im)^ *(\d+) *, *(\d+) *A *, *(\d+) *D\b")
_COMBINED = re.compile(rb"(?i)(\xef\xbb\xbf)?--- *file type: *cfg")
_ZONE = re.compile(r"([-+]?)(\d\d?)(?:h(\d\d))?")


def is_record(path: Path) -> bool:
    return _COUNTS.search(_head(_beside(path, ".cfg"))) is not None


def read(request: Request) -> Source:
    comtrade = need("comtrade", "comtrade", "COMTRADE")
    record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True)
    with parsing("COMTRADE"):
        _load(record, _beside(request.path, ".cfg"))
        config, times = record.cfg, record.time
        # The library leaves zeros for the rows that are not there.
        if len(times) > 1 and not times[-1]:
            raise EOFError(f"it lacks some of its {len(times)} samples")
        if not record.analog_count:
            raise InputError("it is a COMTRADE record without analogue channels")
        kept, rate = _longest_stretch(config.sample_rates, request)
        source = array_source(np.column_stack(record.analog)[kept], request)
        date = _date(config)
    if record.status_count:
        request.notices.append(f"its {record.status_count} status channels are left out")
    labels = _names.unique([x.strip() or str(k) for k, x in enumerate(record.analog_channel_ids)])
    source = replace(source, labels=labels, is_dated=bool(date))
    if not config.timestamp_critical:
        return replace(source, rate=rate, start=date + float(times[kept.start] - times[0]))
    return timed(
        source, TimeStamps.of("time", times.__getitem__, source, unit=1, origin=date), request
    )


def _load(record: Any, path: Path) -> None:
    """The library takes room for whatever the counts claim, so those are checked first."""
    text, is_combined = path.read_bytes(), bool(_COMBINED.match(_head(path)))
    data = path if is_combined else _beside(path, ".dat")
    if not data.is_file():
        raise InputError(f"it is COMTRADE, and its samples, {data.name}, are not beside it")
    counts = _COUNTS.search(text)
    if not counts or int(counts[2]) + int(counts[3]) > text.count(b"\n"):
        raise ValueError("it states more channels than it describes")
    if is_combined:
        text = re.split(rb"(?im)^--- *file type.*\n", text.removeprefix(b"\xef\xbb\xbf"))[1]
    config = text.decode(encoding_of(text), errors="replace").replace("\r\n", "\n")
    record.cfg.read(config)
    row = 4 + 2 * record.cfg.analog_count + record.cfg.status_count / 8
    if record.cfg.sample_rates[-1][1] * row > data.stat().st_size + 1:
        raise EOFError(f"it lacks some of its {record.cfg.sample_rates[-1][1]} samples")
    if is_combined:
        record.load(str(path))
    else:
        record.read(config, _with_one_mark(data.read_bytes(), record.cfg))


def _with_one_mark(data: bytes, config: Any) -> bytes:
    """A missing value in text is empty or all nines. The library knows one of those by revision."""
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


def _longest_stretch(rates: list[list[Any]], request: Request) -> tuple[slice, float]:
    """The most samples that share a rate, or those at the rate that is asked for."""
    stretches: list[tuple[slice, float]] = []
    for rate, stop in rates:
        start = stretches[-1][0].stop if stretches else 0
        if stretches and stretches[-1][1] == rate:
            start = stretches.pop()[0].start
        stretches.append((slice(start, stop), rate))
    kept, rate = max(stretches, key=lambda x: (x[1] == request.rate, x[0].stop - x[0].start))
    if len(stretches) > 1:
        others = " or ".join(dict.fromkeys(f"{x:g}" for _, x in stretches if x != rate))
        request.notices.append(
            f"its rate changes, so only samples {kept.start + 1} to {kept.stop} at {rate:g} Hz "
            f"are read; give `rate` {others} for others"
        )
    return kept, rate


def _date(config: Any) -> float:
    """Of the first sample, or 0. Only the revision of 2013 states the zone."""
    moment = config.start_timestamp
    if moment.timetuple()[:3] == (1, 1, 1):
        return 0.0
    if moment.year < 100:
        moment = moment.replace(year=moment.year + (1900 if moment.year >= 70 else 2000))
    offset = 0
    if zone := _ZONE.fullmatch(str(getattr(config, "_time_code", ""))):
        offset = int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0))
    return moment.replace(tzinfo=UTC).timestamp() - offset


def _beside(path: Path, suffix: str) -> Path:
    """The other file of a record, if `path` is one of two."""
    if path.suffix.lower() not in (".cfg", ".dat"):
        return path
    twins = [path.with_suffix(spelling) for spelling in (suffix, suffix.upper())]
    return next(filter(Path.is_file, twins), twins[0])


def _head(path: Path) -> bytes:
    if path.suffix.lower() not in (".cfg", ".cff") or not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(1024)
