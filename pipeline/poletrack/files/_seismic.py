"""Reads miniSEED 2 and 3. Samples stay in counts, because the file has no instrument response."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymseed

from poletrack.core import InputError
from poletrack.files._grid import simplest_rate
from poletrack.files._libraries import parsing
from poletrack.files._source import Request, Source, block_rows, check_gaps, missing
from poletrack.files._traces import side_by_side

_SAME_RATE = 1e-4


def read(request: Request) -> Source:
    with parsing("miniSEED"):
        data = request.path.read_bytes()
        is_volume = data[6:7] == b"V"  # A full SEED volume also has records without samples.
        for _ in () if is_volume else pymseed.MS3Record.from_buffer(data):
            pass  # Only iterating over the records detects a truncated last record.
        found = pymseed.MS3TraceList.from_file(
            request.path, unpack_data=True, skip_not_data=is_volume
        )
        request.cleanup.callback(found.close)
        traces = []
        for channel in found:
            segments = [
                x for x in channel if x.samprate > 0 and x.numsamples and x.sampletype != "t"
            ]
            if segments:
                traces.append(_trace(pymseed.sourceid2nslc(channel.sourceid), segments, request))
    if not traces:
        raise InputError("it is miniSEED without samples")
    return side_by_side(traces, request)


def _trace(codes: Sequence[str], segments: list[Any], request: Request) -> Source:
    """Join the segments of one channel into a source, with NaN in the gaps between them.

    `codes` are the network, station, location and channel codes.
    """
    segments = sorted(segments, key=lambda segment: segment.starttime)
    label, first = ".".join(codes), segments[0]
    if not all(math.isclose(x.samprate, first.samprate, rel_tol=_SAME_RATE) for x in segments):
        raise InputError(
            f"the rate of {label} changes; split the file there, for example with dataselect"
        )
    rate, length = simplest_rate(first.samprate, 1e-7), 0
    parts: list[tuple[int, np.ndarray]] = []  # Pairs of (samples missing before, samples).
    for segment in segments:
        gap = round((segment.starttime - first.starttime) / 1e9 * rate) - length
        if gap < 0:
            request.notices.append(f"records of {label} overlap, and the earlier ones are kept")
        parts.append((max(gap, 0), segment.take_np_datasamples()[max(-gap, 0) :]))
        length += parts[-1][0] + len(parts[-1][1])
    present = sum(len(values) for _, values in parts)
    check_gaps(present, length - present)

    def blocks(_: Sequence[int]) -> Iterator[np.ndarray]:
        for gap, values in parts:
            yield from missing(gap, 1)
            for start in range(0, len(values), step := block_rows(1)):
                yield values[start : start + step, None].astype(float)

    groups = {name: [0] for name in (codes[3], codes[1], f"{codes[1]}.{codes[3]}")}
    start = first.starttime / 1e9
    return Source(
        [label], length, blocks, rate=rate, start=start, is_dated=bool(start), groups=groups
    )
