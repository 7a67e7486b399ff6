"""Reads SigMF: a JSON description beside a file of raw samples, or both in a tar archive."""

import json
import re
import tarfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from poletrack.core import InputError
from poletrack.files._raw import Encoding
from poletrack.files._source import Request, Source, check_gaps, missing

_CLOCK_SLACK = 1e-3
"""The number of seconds by which a capture's date may be late without implying a gap."""


def read(request: Request) -> Source:
    try:
        locate = _in_archive if request.path.suffix.lower() == ".sigmf" else _beside
        return _source(*locate(request.path), request)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"its SigMF description lacks {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, tarfile.TarError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"it is not valid SigMF, or is truncated ({cause})") from None


def _beside(path: Path) -> tuple[Any, Path, int, int]:
    """Read the .sigmf-meta file that belongs to `path`, and locate the file of samples.

    Return the parsed metadata, the path of the samples, and their offset and size in bytes.
    """
    description = path.with_suffix(".sigmf-meta")
    if not description.is_file():
        raise InputError(f"its metadata file, {description.name}, is not in the same folder")
    meta = json.loads(description.read_bytes())
    named = meta["global"].get("core:dataset")
    data = path.with_name(Path(named).name) if named else path.with_suffix(".sigmf-data")
    if not data.is_file():
        raise InputError(f"its data file, {data.name}, is not in the same folder")
    return meta, data, 0, data.stat().st_size


def _in_archive(path: Path) -> tuple[Any, Path, int, int]:
    with tarfile.open(path, "r:") as archive:
        names = [name for name in archive.getnames() if name.endswith(".sigmf-meta")]
        if len(names) != 1 or not (description := archive.extractfile(names[0])):
            raise InputError(f"it holds {len(names)} recordings; unpack it with tar and give one")
        data = archive.getmember(names[0].removesuffix("meta") + "data")
        return json.load(description), path, data.offset_data, data.size


def _source(meta: Any, path: Path, offset: int, size: int, request: Request) -> Source:
    about = meta["global"]
    width = int(about.get("core:num_channels", 1))
    rate = float(about.get("core:sample_rate") or 0) or None
    if not 0 < width <= max(size, 1):
        raise InputError(f"its SigMF metadata states {width} channels, which cannot match its data")
    encoding = Encoding.named(about["core:datatype"], width)

    captures = meta.get("captures") or [{}]
    starts = [int(capture.get("core:sample_start", 0)) for capture in captures]
    if starts[0] >= (first := int(about.get("core:offset", 0))):
        starts = [start - first for start in starts]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    size -= int(about.get("core:trailing_bytes", 0))
    ends = np.cumsum(headers, dtype=object) + np.array(starts, object) * encoding.row_bytes
    if (kept := max(int(np.sum(ends < size)), 1)) < len(captures):  # As the specification says.
        request.notices.append("captures that begin after its last sample are ignored")
        captures, starts, headers = captures[:kept], starts[:kept], headers[:kept]
    length = encoding.count(size - sum(headers))
    counts = np.diff([0, *starts[1:], length]).tolist()
    if min(counts) < 0 or starts[0] > length:
        raise InputError(f"it is truncated: its captures do not fit in its {length} samples")

    parts, gaps = [], [0]
    for header, count in zip(headers, counts, strict=True):
        parts.append(encoding.source(path, count, offset + header))
        offset += header + count * encoding.row_bytes
    for before, after, count in zip(captures, captures[1:], np.diff(starts), strict=False):
        gaps.append(_lost(before, after, int(count), rate))
    check_gaps(length, sum(gaps))
    if len({capture["core:frequency"] for capture in captures if "core:frequency" in capture}) > 1:
        request.notices.append(
            "the receiver is retuned, so frequencies are relative to each capture's tuning"
        )

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        for gap, part in zip(gaps, parts, strict=True):
            yield from missing(gap, len(columns))
            yield from part.blocks(columns)

    date = _date(captures[0])
    return replace(
        parts[0],
        length=length + sum(gaps),
        blocks=blocks,
        rate=rate,
        start=0.0 if date is None else date - (starts[0] / rate if rate else 0),
        is_dated=date is not None,
        found=f"{length} samples and no core:sample_rate",
    )


def _lost(before: Any, after: Any, count: int, rate: float | None) -> int:
    """Return the number of samples missing between two SigMF captures (segments of a recording).

    The earlier capture, `before`, has `count` samples.
    """
    if "core:global_index" in after:
        index = before.get("core:global_index", before.get("core:sample_start", 0))
        if (lost := int(after["core:global_index"]) - int(index) - count) < 0:
            raise InputError("its core:global_index runs backwards; split it by capture")
        return lost
    early, late = _date(before), _date(after)
    if rate and early and late and (pause := late - early - count / rate) > _slack(before, after):
        return round(pause * rate)
    return 0


def _slack(*captures: Any) -> float:
    """Return the longest apparent pause between SigMF capture segments that is not taken as a gap.

    The result is in seconds. It allows for the rounding of the segments' start dates, which can
    overstate a pause by one unit of their last digit.
    """
    fractions = (re.search(r"\.(\d+)", capture["core:datetime"]) for capture in captures)
    return max(_CLOCK_SLACK, 10.0 ** -max(len(match[1]) if match else 0 for match in fractions))


def _date(capture: Any) -> float | None:
    if not capture.get("core:datetime"):
        return None
    date = datetime.fromisoformat(capture["core:datetime"])
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
