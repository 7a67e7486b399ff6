"""`read`: a recording, whole, in memory."""

import os
from collections.abc import Sequence
from datetime import datetime, tzinfo

from poletrack.core import Signal
from poletrack.files._recording import open_recording


def read(
    path: str | os.PathLike[str],
    *,
    channel: str | int | Sequence[str | int] | None = None,
    rate: float | None = None,
    span: tuple[float, float] | None = None,
    iq: bool | None = None,
    dtype: str | None = None,
    interleaved: int = 1,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    time_axis: int | None = None,
    time_zone: str | tzinfo | None = None,
    start: float | str | datetime | None = None,
    encoding: str | None = None,
) -> Signal:
    """Read a recording: sound, a table, arrays, an instrument's format or raw samples.

    Parameters
    ----------
    path
        The file. An array or an object of pandas, Arrow, xarray or gwpy is taken too.
    channel
        The name or index of a channel or variable, or a list of them. By default all.
    rate
        Samples a second, where the file does not say or is wrong.
    span
        Keep only the samples between these two times on the file's clock. Where that is GPS or
        Unix time, seconds from the first sample will also do. So will two dates.
    iq
        Pair the channels as real and imaginary parts. By default that is done if their names say
        so. A single channel is taken to hold the two parts in turn.
    dtype, interleaved
        For raw samples: their type, such as ``"int16"`` or ``"cf32_le"``, and their channels.
    time_column, time_unit
        For tables: the column of time or ``"none"``, and its unit, from ``"ns"`` to ``"d"``.
    decimal, date_order
        For text: ``"."`` or ``","``, and ``"dmy"``, ``"mdy"`` or ``"ymd"``, where that is unclear.
    time_axis
        For a matrix or a table: 0 if each row is one moment, or 1 if each row is one channel.
    time_zone
        The zone of dates that carry none, such as ``"Europe/Berlin"`` or ``"-07:00"``. By default
        it is the zone that the file names, or else UTC.
    start
        The time of the first sample, in seconds or as a date, where the file does not say or is
        wrong.
    encoding
        For text that is not Unicode: its code page, such as ``"cp1251"``.

    Returns
    -------
    Signal
        With NaN for missing samples. A channel is named ``stem:channel`` after the file, or just
        ``stem`` if the file has no other.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names the option that helps.

    Examples
    --------
    >>> _ = Path("log.csv").write_text("time (ms),a,b\\n0,1,5\\n10,2,6\\n20,3,7\\n30,4,8\\n")
    >>> signal = poletrack.read("log.csv", channel="b")
    >>> signal.rate, signal.names, signal.samples[:, 0]
    (100.0, ['log:b'], array([5., 6., 7., 8.]))
    """
    options = dict(locals())
    with open_recording(options.pop("path"), **options) as recording:
        channels = recording.channels
        samples = recording.matrix()
    signal = Signal(samples, channels[0].rate, channels[0].start, [one.name for one in channels])
    signal.notes, signal._is_dated = recording.notices, channels[0].is_dated
    signal._real_names = {one.name for one in channels if not one.is_complex}
    return signal
