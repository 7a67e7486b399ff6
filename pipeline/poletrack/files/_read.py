"""The public function `read`, which loads a whole recording into memory."""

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
    """Read a whole recording into memory: sound, a table, arrays, instrument data or raw samples.

    Parameters
    ----------
    path
        The file to read. An array or a pandas, Arrow, xarray or gwpy object is also accepted.
    channel
        The name or index of a channel or variable, or a list of them. By default all channels are
        read. A file with several array variables needs a choice.
    rate
        The sample rate in Hz. It supplies a missing rate or overrides the file's rate.
    span
        Keep only the samples between these two times on the file's clock. The times may be
        dates. If the file uses GPS or Unix time, they may also be seconds from the first sample.
    iq
        Whether to pair the channels as real and imaginary parts. By default they are paired if
        their names suggest it, as "I" and "Q" do. If True for a single real channel, its values
        are read as alternating real and imaginary parts.
    dtype, interleaved
        For raw samples: their type, such as ``"int16"`` or ``"cf32_le"``, and the number of
        interleaved channels.
    time_column, time_unit
        For tables: the column of time or ``"none"``, and its unit, from ``"ns"`` to ``"d"``.
    decimal, date_order
        For text in which they are ambiguous: the decimal mark (``"."`` or ``","``) and the order
        of day, month and year (``"dmy"``, ``"mdy"`` or ``"ymd"``).
    time_axis
        For a matrix or a table: 0 if each row is one time step, or 1 if each row is one channel.
    time_zone
        The time zone for dates that do not state one, such as ``"Europe/Berlin"`` or
        ``"-07:00"``. The default is a zone named elsewhere in the file, or else UTC.
    start
        The time of the first sample, in seconds or as a date. It supplies a missing start time or
        overrides the file's.
    encoding
        For text that is not Unicode: its code page, such as ``"cp1251"``.

    Returns
    -------
    Signal
        The samples, with NaN where they are missing. A channel is named ``stem:channel``, where
        ``stem`` is the file's name without its extension, or just ``stem`` if it is the only one.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names any option that resolves the problem.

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
