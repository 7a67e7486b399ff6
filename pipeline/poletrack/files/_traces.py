"""Aligns channels that each have their own start, length and rate as columns of one table."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from poletrack.core import InputError
from poletrack.files._choice import chosen_columns
from poletrack.files._source import (
    Request,
    Source,
    block_rows,
    check_gaps,
    listing,
    missing,
    reblocked,
)

_SLIP = 0.1
"""The maximum timing difference, in samples, at which two channels count as sharing a clock."""


def side_by_side(traces: Sequence[Source], request: Request) -> Source:
    """Merge separately timed channels (`traces`) into one `Source`, aligned in time.

    They are padded with NaN to a common time span. Those that the user selects must have the same
    sample rate.
    """
    places = [(trace, k) for trace in traces for k in range(len(trace.labels))]
    groups: dict[str, list[int]] = {}
    offsets = itertools.accumulate((len(trace.labels) for trace in traces), initial=0)
    for trace, offset in zip(traces, offsets, strict=False):
        for name, columns in trace.groups.items():
            groups.setdefault(name, []).extend(offset + column for column in columns)
    whole = replace(
        traces[0],
        labels=[trace.labels[k] for trace, k in places],
        complex_columns={n for n, (trace, k) in enumerate(places) if k in trace.complex_columns},
        groups=groups,
    )
    used = list({id(places[n][0]): places[n][0] for n in chosen_columns(whole, request)}.values())
    rate, start = _common_rate(used), min(trace.start for trace in used)
    lags = {id(trace): (trace.start - start) * (rate or 0) for trace in used}
    if any(abs(lag - round(lag)) > _SLIP for lag in lags.values()):
        request.notices.append(
            "its channels are sampled at different moments, and are lined up to the nearest sample"
        )
    length = max(round(lags[id(trace)]) + (trace.length or 0) for trace in used)
    present = max(trace.length or 0 for trace in used)
    check_gaps(present, length - present)

    def blocks(columns: Sequence[int]) -> Iterator[np.ndarray]:
        runs = (list(run) for _, run in itertools.groupby(columns, lambda n: id(places[n][0])))
        parts = []
        for run in runs:
            trace = places[run[0]][0]
            before, own = round(lags[id(trace)]), trace.blocks([places[n][1] for n in run])
            if after := length - before - (trace.length or 0):
                own = itertools.chain(own, missing(after, len(run)))
            if before:
                own = itertools.chain(missing(before, len(run)), own)
            parts.append(reblocked(own, block_rows(len(columns))))
        return map(np.hstack, zip(*parts, strict=True))

    return replace(
        whole,
        found=used[0].found,
        conflict=used[0].conflict,
        length=length,
        blocks=blocks,
        rate=rate,
        start=start,
        is_dated=used[0].is_dated,
    )


def _common_rate(traces: Sequence[Source]) -> float | None:
    rate = traces[0].rate
    for trace in traces:
        if rate and trace.rate:
            agrees = abs(trace.rate / rate - 1) * (trace.length or 0) <= _SLIP
        else:
            agrees = rate == trace.rate
        if not agrees:
            rates = (f"{x.labels[0]} ({f'{x.rate:.9g} Hz' if x.rate else 'none'})" for x in traces)
            raise InputError(
                f"its channels differ in rate; choose with `channel=NAME` from {listing(rates)}"
            )
    return rate
