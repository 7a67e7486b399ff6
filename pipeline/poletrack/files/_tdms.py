"""TDMS, as LabVIEW and DAQmx write it. The library applies each channel's scaling."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from poletrack.core import InputError, is_absolute, unix_time
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._libraries import need, parsing
from poletrack.files._source import Request, Source, block_rows, listing, sliced
from poletrack.files._traces import side_by_side
from poletrack.files._variables import stated_timing

_HEAD = slice(0, 4096)
_FIRST_DATE = np.datetime64("1971")
"""A waveform without a date has 1904, or 1970, in some time zone."""


def read(request: Request) -> Source:
    nptdms = need("nptdms", "tdms", "TDMS")
    raw = request.cleanup.enter_context(request.path.open("rb"))
    with parsing("TDMS"):
        file = nptdms.TdmsFile.open(raw)
        if file.file_status.incomplete_final_segment:
            request.notices.append("it was cut off while being written, and is read up to there")
        groups = {group: [x for x in group.channels() if len(x) > 1] for group in file.groups()}
        uses = Counter(channel.name for channels in groups.values() for channel in channels)
        traces, others = [], []
        for group, channels in groups.items():
            clocks = [x for x in channels if _is_clock(x, request)]
            clock = next(iter(clocks), None)
            for channel in channels:
                if channel in clocks:  # It times those that follow it.
                    clock = channel
                    continue
                path = f"{group.name}/{channel.name}"
                unit = str(channel.properties.get("wf_xunit_string", "")).lower()
                if channel.dtype.kind not in "iufc" or unit == "hz":
                    others.append(path)
                    continue
                facts = file.properties | group.properties | channel.properties
                trace = _trace(channel.name if uses[channel.name] == 1 else path, channel, facts)
                trace = replace(trace, groups={name: [0] for name in (path, group.name)})
                is_timed = clock is not None and len(clock) == len(channel)
                traces.append(_timed(trace, clock, request) if is_timed else trace)
    if not traces:
        raise InputError("it holds no channel of samples in time")
    if others:
        request.notices.append(f"channels that hold no samples are left out: {listing(others)}")
    return side_by_side(traces, request)


def _trace(label: str, channel: Any, facts: dict[str, Any]) -> Source:
    def rows(wanted: slice) -> np.ndarray:
        with parsing("TDMS"):
            values = channel[wanted]
        return values.astype(complex if values.dtype.kind == "c" else float)[:, None]

    step, start = float(facts.get("wf_increment", 0)), float(facts.get("wf_start_offset", 0))
    step *= _names.unit_seconds(str(facts.get("wf_xunit_string", ""))) or 1.0
    rate = float(f"{1 / step:.12g}") if step > 0 else None
    date: Any = facts.get("wf_start_time")
    is_dated = isinstance(date, np.datetime64) and bool(date > _FIRST_DATE)
    if step in (0, 1):  # LabVIEW writes 1, and no date, for an array that was no waveform.
        others = {name: value for name, value in facts.items() if not name.startswith("wf_")}
        rate = stated_timing(others)[0] or (rate if is_dated else None)
    return Source(
        [label],
        len(channel),
        sliced(rows, len(channel), 1),
        complex_columns=[0] * (channel.dtype.kind == "c"),
        rate=rate,
        start=start + (unix_time(date) if is_dated else 0),
        is_dated=is_dated,
        found="no wf_increment, and no channel of time",
    )


def _is_clock(channel: Any, request: Request) -> bool:
    if request.time_column:
        return bool(channel.name == request.time_column)
    is_named = channel.dtype.kind in "iuf" and _names.names_time(channel.name)
    return channel.dtype.kind == "M" or (is_named and looks_like_clock(channel[_HEAD]))


def _timed(trace: Source, clock: Any, request: Request) -> Source:
    def read(rows: slice) -> np.ndarray:
        with parsing("TDMS"):
            return clock[rows]

    if clock.dtype.kind == "M":
        return timed(trace, TimeStamps.of(clock.name, read, trace), request)
    head = read(slice(0, block_rows(1))).astype(float)
    stated = _names.unit_seconds(f"{clock.name} {clock.properties.get('unit_string', '')}")
    known = bool(request.rate or trace.rate not in (None, 1))
    try:
        unit = _names.stamp_unit(clock.name, head, stated, request, rate_known=known)
    except InputError:  # That matters only if this channel is chosen.
        return replace(trace, rate=None, found=f"{clock.name!r}, which needs a `time_unit`")
    origin = trace.start if trace.is_dated and not is_absolute(head[0]) else 0.0
    return timed(trace, TimeStamps.of(clock.name, read, trace, unit=unit, origin=origin), request)
