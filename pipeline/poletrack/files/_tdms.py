"""Reads TDMS files from LabVIEW and DAQmx. The nptdms library applies each channel's scaling."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import IO, Any

import nptdms
import numpy as np

from poletrack.core import InputError, is_absolute, unix_time
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._libraries import parsing
from poletrack.files._source import Request, Source, block_rows, listing, sliced
from poletrack.files._statements import Fact, facts_of, stated_timing, states_timing
from poletrack.files._traces import side_by_side

_HEAD = slice(0, 4096)
_LOADED_WHOLE = 1 << 26
"""The maximum size, in bytes, of a file that is loaded into memory whole."""
_FEW_CHANNELS, _MOST_MAPPED = 4, 400
"""A file too large to load is unpacked to temporary files if its channel count is in this range.

With fewer channels, one pass for each is fast enough. With more, the process could run out of file
descriptors, because each channel needs two.
"""
_FIRST_DATE = np.datetime64("1971")
"""The earliest start time that counts as a real date.

A waveform without a date states the start of 1904 or 1970, in some time zone.
"""


def read(request: Request) -> Source:
    raw = request.cleanup.enter_context(request.path.open("rb"))
    with parsing("TDMS"):
        file = _opened(raw, request)
        if file.file_status.incomplete_final_segment:
            request.notices.append("it was cut off while being written, and is read up to the cut")
        groups = {group: [x for x in group.channels() if len(x) > 1] for group in file.groups()}
        uses = Counter(channel.name for channels in groups.values() for channel in channels)
        traces, others = [], []
        for group, channels in groups.items():
            clocks = [x for x in channels if _is_clock(x, request)]
            clock, clock_names = next(iter(clocks), None), {x.name for x in clocks}
            shared = file.properties | group.properties
            shared = {k: v for k, v in shared.items() if k.startswith("wf_") or states_timing(k)}
            for channel in channels:
                if channel.name in clock_names:  # A time channel applies to the channels after it.
                    clock = channel
                    continue
                path = f"{group.name}/{channel.name}"
                unit = str(channel.properties.get("wf_xunit_string", "")).lower()
                if channel.dtype.kind not in "iufc" or unit == "hz":
                    others.append(path)
                    continue
                label = channel.name if uses[channel.name] == 1 else path
                trace = _trace(label, channel, shared, request)
                trace = replace(trace, groups={name: [0] for name in (path, group.name)})
                is_timed = clock is not None and len(clock) == len(channel)
                traces.append(_timed(trace, clock, request) if is_timed else trace)
    if not traces:
        raise InputError("it holds no channel of time-domain samples")
    if others:
        request.notices.append(f"channels that hold no samples are left out: {listing(others)}")
    return side_by_side(traces, request)


def _opened(raw: IO[bytes], request: Request) -> Any:
    """Open a TDMS file in the way that suits its size and its number of channels.

    A small file is loaded whole. In a large file, reading each channel on demand costs one pass
    over the file. If there are many channels, they are therefore all copied to temporary files in a
    single pass, unless there are too many to memory-map.
    """
    if request.path.stat().st_size <= _LOADED_WHOLE:
        return nptdms.TdmsFile.read(raw)
    file = nptdms.TdmsFile.open(raw)
    if not _FEW_CHANNELS < sum(len(group.channels()) for group in file.groups()) <= _MOST_MAPPED:
        return file
    raw.seek(0)
    return nptdms.TdmsFile.read(raw, memmap_dir=request.scratch().parent)


def _values(channel: Any, rows: slice) -> np.ndarray:
    start, stop, _ = rows.indices(len(channel))
    with parsing("TDMS"):
        return channel.read_data(start, stop - start)


def _trace(label: str, channel: Any, shared: dict[str, Any], request: Request) -> Source:
    """Return one TDMS channel as a source. `shared` holds the properties of its group and file."""

    def rows(wanted: slice) -> np.ndarray:
        values = _values(channel, wanted)
        return values.astype(complex if values.dtype.kind == "c" else float)[:, None]

    waveform = shared | channel.properties
    unit = _names.unit_seconds(str(waveform.get("wf_xunit_string", ""))) or 1.0
    step, start = (unit * float(waveform.get(x, 0)) for x in ("wf_increment", "wf_start_offset"))
    date: Any = waveform.get("wf_start_time")
    is_dated = isinstance(date, np.datetime64) and bool(date > _FIRST_DATE)
    facts = facts_of(channel.properties, 1) + facts_of(shared, 2)
    facts = [fact for fact in facts if not fact.name.startswith("wf_")]
    # For a plain array that was not a waveform, LabVIEW writes a step of 1 and no date.
    if step > 0 and (step != 1 or is_dated):
        facts.append(Fact(3 if step == 1 else 0, "wf_increment", step))
    rate, _, conflict = stated_timing(facts, request)
    return Source(
        [label],
        len(channel),
        sliced(rows, len(channel), 1),
        complex_columns=[0] * (channel.dtype.kind == "c"),
        rate=rate and float(f"{rate:.12g}"),
        conflict=conflict,
        start=start + (unix_time(date) if is_dated else 0),
        is_dated=is_dated,
        found="no wf_increment, and no channel of time",
    )


def _is_clock(channel: Any, request: Request) -> bool:
    if request.time_column:
        return bool(channel.name == request.time_column)
    is_named = channel.dtype.kind in "iuf" and _names.names_time(channel.name)
    return channel.dtype.kind == "M" or (is_named and looks_like_clock(_values(channel, _HEAD)))


def _timed(trace: Source, clock: Any, request: Request) -> Source:
    read = partial(_values, clock)
    if clock.dtype.kind == "M":
        return timed(trace, TimeStamps.of(clock.name, read, trace), request)
    head = read(slice(0, block_rows(1))).astype(float)
    stated = _names.unit_seconds(f"{clock.name} {clock.properties.get('unit_string', '')}")
    try:
        rate = None if trace.rate == 1 else trace.rate
        unit = _names.stamp_unit(clock.name, head, stated, request, rate)
    except InputError:  # Defer the error, which matters only if this channel is chosen.
        return replace(trace, rate=None, found=f"{clock.name!r}, which needs a `time_unit`")
    if is_absolute(head[0]):  # The stamps are absolute, so ignore the waveform's date.
        trace = replace(trace, is_dated=False)
    origin = trace.start if trace.is_dated else 0.0
    return timed(trace, TimeStamps.of(clock.name, read, trace, unit=unit, origin=origin), request)
