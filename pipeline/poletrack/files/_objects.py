"""Reads samples in memory: arrays, a `Signal`, and pandas, Arrow, xarray and gwpy objects.

Objects are recognised by their attributes, so that those libraries need not be imported.
"""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from poletrack.core import InputError, Signal, as_numbers, as_rate, in_unit
from poletrack.files import _names
from poletrack.files._clock import looks_like_clock
from poletrack.files._dates import since
from poletrack.files._grid import TimeStamps, timed
from poletrack.files._source import Request, Source, listing, sliced
from poletrack.files._statements import facts_of, stated_timing
from poletrack.files._traces import side_by_side

_HEAD = 4096


class _TimeColumn(NamedTuple):
    name: str
    stamps: np.ndarray
    unit: float | None = None
    """The unit of the stamps in seconds, if the object states it."""
    epoch: float | None = None
    """The Unix time from which numeric stamps count, if the object states it."""
    has_zone: bool = False


def read(samples: Any, request: Request) -> Source:
    if isinstance(samples, Signal):
        return _signal(samples)
    if is_time_series(samples):
        return _time_series(samples, request)
    if hasattr(samples, "coords"):
        return _xarray(samples, request)
    if hasattr(samples, "colnames"):  # An astropy table.
        columns = {name: _astropy(samples[name]) for name in samples.colnames}
        return _table(columns, None, request, zoned=columns)
    if hasattr(samples, "iloc"):
        return _pandas(samples, request)
    if hasattr(samples, "__arrow_c_stream__"):
        from poletrack.files._parquet import read_arrow

        return read_arrow(samples, request)
    if isinstance(samples, Mapping) and samples and all(map(_has_clock, samples.values())):
        traces = [replace(read(one, request), labels=[str(k)]) for k, one in samples.items()]
        return replace(side_by_side(traces, request), names=[str(key) for key in samples])
    if isinstance(samples, Mapping):
        return _table({str(name): column for name, column in samples.items()}, None, request)
    if fields := getattr(getattr(samples, "dtype", None), "names", None):
        return _table({name: samples[name] for name in fields}, None, request)
    return _array(as_numbers(samples), request)


def is_time_series(samples: Any) -> bool:
    """Say whether `samples` is a gwpy ``TimeSeries``, judging by its attributes."""
    return hasattr(type(samples), "sample_rate") and hasattr(type(samples), "t0")


def _has_clock(series: Any) -> bool:
    is_pandas = hasattr(series, "iloc") and series.ndim == 1
    return is_time_series(series) or (is_pandas and series.index.dtype.kind in "mM")


def _array(array: np.ndarray, request: Request) -> Source:
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"its shape is {array.shape}; give (time,) or (time, channels)")
    if array.ndim == 2 and request.time_axis is None and array.shape[1] > len(array):
        rows, columns = array.shape
        raise InputError(
            f"its shape is {array.shape}, which as (time, channels) has more channels than "
            f"samples; give `time_axis=0` if it is {rows} samples of {columns} channels, or "
            f"`time_axis=1` if it is {columns} samples of {rows}"
        )
    array = array.T if request.time_axis == 1 else array
    columns = list(array.reshape(len(array), -1).T)
    return _columns([str(k) for k in range(len(columns))], columns)


def _signal(signal: Signal) -> Source:
    signal_columns = zip(signal.names, signal.samples.T, strict=True)
    columns = [one.real if name in signal._real_names else one for name, one in signal_columns]
    return replace(
        _columns(signal.names, columns),
        rate=signal.rate,
        start=signal.start,
        is_dated=signal._is_dated,
        names=signal.names,
        groups={name.partition(":")[2]: [k] for k, name in enumerate(signal.names)},
    )


def _time_series(series: Any, request: Request) -> Source:
    name = str(series.name or "samples")
    source = replace(_columns([name], [as_numbers(series)]), names=[name])
    try:
        return replace(source, rate=as_rate(series.sample_rate), start=in_unit(series.t0, "s"))
    except (AttributeError, ValueError):  # The series is unevenly sampled.
        return _timed(source, _TimeColumn("time", series.times.to_value("s"), 1.0), request)


def _pandas(frame: Any, request: Request) -> Source:
    if frame.ndim == 1:
        frame = frame.to_frame("samples" if frame.name is None else frame.name)
    labels = _names.unique([str(label) for label in frame.columns])
    columns = {label: _values(frame.iloc[:, k]) for k, label in enumerate(labels)}
    zoned = {label for label, kind in zip(labels, frame.dtypes, strict=True) if _has_zone(kind)}
    name, has_zone = str(frame.index.name or "index"), _has_zone(frame.index.dtype)
    return _table(
        columns, _TimeColumn(name, _values(frame.index), has_zone=has_zone), request, zoned
    )


def _has_zone(dtype: Any) -> bool:
    return getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None) is not None


def _values(column: Any) -> np.ndarray:
    """Convert a pandas column to numpy, with NaN for missing numbers and with zoned dates
    in UTC.
    """
    if column.dtype.kind in "mM" and hasattr(column.dtype, "pyarrow_dtype"):
        return column.array.__arrow_array__().to_numpy()
    if column.dtype.kind == "M":
        return column.to_numpy(dtype=getattr(column.dtype, "base", column.dtype))
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.to_numpy()


def _astropy(column: Any) -> Any:
    if hasattr(column, "datetime64"):
        return column.utc.datetime64
    return (
        column.quantity if getattr(column, "unit", None) and hasattr(column, "quantity") else column
    )


def _dates(name: str, texts: np.ndarray) -> tuple[np.ndarray, bool]:
    """Parse ISO 8601 texts. Return the dates, and whether any of them states a time zone.

    Other date formats are refused because they can be ambiguous.
    """
    try:
        moments = [datetime.fromisoformat(text.strip()) for text in texts]
    except (AttributeError, ValueError):
        raise InputError(
            f"{name!r} holds text that is not an ISO date; convert it to dates or numbers, "
            "or give `time_column='none'` and a `rate`"
        ) from None
    in_utc = (one.astimezone(UTC).replace(tzinfo=None) if one.tzinfo else one for one in moments)
    return np.array(list(in_utc), "datetime64[us]"), any(one.tzinfo for one in moments)


def _is_written_time(name: str, column: np.ndarray) -> bool:
    if column.dtype.kind not in "OU" or not column.size or not isinstance(column.flat[0], str):
        return False
    return _names.names_time(name) or bool(re.match(r"\s*\d{4}-\d\d-\d\d", column.flat[0]))


def _xarray(data: Any, request: Request) -> Source:
    if not data.sizes:
        raise InputError("it has no dimensions; give it a time dimension")

    def suits(dimension: Any) -> tuple[bool, bool, int]:
        is_time = data[dimension].dtype.kind in "mM" or _names.names_time(str(dimension))
        return dimension == request.time_column, is_time, data.sizes[dimension]

    time = max(data.sizes, key=suits)
    if request.time_axis is not None and len(data.sizes) == 2:
        time = list(data.sizes)[request.time_axis]
    elif len(data.sizes) > 1 and not any(suits(time)[:2]):
        request.guess(f"its longest dimension, {time!r}, is assumed to be time", "time_column")
    is_dataset, columns = hasattr(data, "data_vars"), {}
    for array in data.data_vars.values() if is_dataset else [data]:
        if time not in array.dims:
            continue
        others = [dimension for dimension in array.dims if dimension != time]
        if len(others) > 1:
            raise InputError(
                f"it has the dimensions {array.dims}; combine those other than time into one "
                "dimension, for example with xarray's stack()"
            )
        if not others:
            columns[str(array.name or "samples")] = array.values
        else:
            prefix = f"{array.name}:" if is_dataset else ""
            labels = _names.unique([f"{prefix}{label}" for label in array[others[0]].values])
            columns |= zip(labels, array.transpose(others[0], time).values, strict=True)
    units = str(data[time].attrs.get("units", ""))
    unit = _names.unit_seconds(units.partition(" since")[0])
    # xarray's dates are in UTC by the CF conventions, unless the user gives a time zone.
    clock = _TimeColumn(str(time), data[time].values, unit, since(units), not request.time_zone)
    source = _table(columns, clock, request)
    if source.rate is None:
        rate, start, conflict = stated_timing(facts_of(data.attrs), request)
        return replace(source, rate=rate, start=source.start or start, conflict=conflict)
    return source


def _table(
    table: Mapping[str, Any],
    index: _TimeColumn | None,
    request: Request,
    zoned: Container[str] = (),
) -> Source:
    """Return the numeric columns of an in-memory table as a `Source` of samples.

    The times come from a time column, or else from `index`, such as a pandas index. `zoned` names
    the columns whose dates are known to be in UTC.
    """
    columns = {name: np.asanyarray(column) for name, column in table.items()}
    if len({column.shape for column in columns.values()}) != 1:
        raise InputError("give it one or more columns, all of the same length")
    clock = _take_clock(columns, index, request)
    clock = clock._replace(has_zone=True) if clock and clock.name in zoned else clock
    numbers = {name: as_numbers(c) for name, c in columns.items() if c.dtype.kind in "biufc"}
    if not numbers or any(column.ndim != 1 for column in numbers.values()):
        raise InputError(
            f"it needs numeric columns that are all one-dimensional (found: {listing(table)})"
        )
    if others := [name for name in columns if name not in numbers]:
        request.notices.append(f"columns that are not numbers are left out: {listing(others)}")
    source = replace(_columns(list(numbers), list(numbers.values())), names=list(numbers))
    return _timed(source, clock, request) if clock and source.length else source


def _take_clock(
    columns: dict[str, np.ndarray], index: _TimeColumn | None, request: Request
) -> _TimeColumn | None:
    """Return the time column or the index that times the rows, or None if there is neither.

    A time column is removed from `columns`.
    """
    if (wanted := request.time_column) == "none":
        return None
    if wanted in columns:
        return _TimeColumn(wanted, columns.pop(wanted))
    if wanted and not (index and index.name == wanted):
        raise InputError(
            f"it has no column {wanted!r}; set `time_column` to one of {listing(columns)}"
        )
    if not (wanted or (index and index.stamps.dtype.kind in "mM")):
        for name, column in columns.items():
            is_named = column.dtype.kind in "iuf" and _names.names_time(name)
            is_date = column.dtype.kind in "mM" or _is_written_time(name, column)
            if is_date or (is_named and looks_like_clock(np.asarray(column[:_HEAD]))):
                return _TimeColumn(name, columns.pop(name))
    if index and (index.stamps.dtype.kind in "iufmM" or _is_written_time(*index[:2])):
        return index
    return None


def _columns(labels: Sequence[str], columns: Sequence[np.ndarray]) -> Source:
    def rows(wanted: slice) -> np.ndarray:
        block = np.array([column[wanted] for column in columns]).T
        return block.astype(complex if block.dtype.kind == "c" else float, copy=False)

    length = len(columns[0])
    are_complex = [k for k, column in enumerate(columns) if column.dtype.kind == "c"]
    return Source(labels, length, sliced(rows, length, len(columns)), are_complex)


def _timed(source: Source, clock: _TimeColumn, request: Request) -> Source:
    name, values, unit, epoch, has_zone = clock
    if values.dtype.kind in "OU":
        values, has_zone = _dates(name, values)
    kind = values.dtype.kind
    if kind not in "iufmM":
        raise InputError(f"{name!r} holds no times; convert it to numbers or to dates")
    if hasattr(values, "to_value"):
        values, unit = np.array(in_unit(values, "s")), 1.0
    if kind not in "mM":
        unit = unit or _names.unit_seconds(name)
        counts_rows = kind in "iu" and np.array_equal(values, np.arange(len(values)))
        if counts_rows and not (unit or request.time_unit):
            return source
        unit = _names.stamp_unit(name, values[:_HEAD], unit, request)
    fields = {"unit": unit, "origin": epoch or 0.0, "are_dates": epoch is not None}
    stamps = TimeStamps.of(
        name, values.__getitem__, source, zone=None if has_zone else "", **fields
    )
    return timed(replace(source, start=stamps.origin, is_dated=stamps.are_dates), stamps, request)
