"""The `Result` class, which holds the tables that `track` returns and can plot them."""

import html
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from poletrack import offline, report
from poletrack.core import InputError, printable
from poletrack.core.settings import Plan
from poletrack.core.tables import TIME_COLUMNS, with_dates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED = 12
_TABLES = ("rows", "tracks", "events", "gaps")


class Result:
    """The modes, tracks and events that `track` found in one or more recordings.

    The tables are numpy structured arrays. `to_pandas` converts any of them to a data frame.

    Attributes
    ----------
    rows
        A table with one row for each mode in each window of each stream. It has the same columns as
        the table that `analyze` returns.
    tracks
        A table with one line for each track, which is one oscillation followed from window to
        window. `stream` and `track` identify the track, `start` and `stop` are the times of its
        first and last row, and `rows` is its number of rows. `frequency` and `damping` are robust
        weighted means over the rows, `frequency_std` and `damping_std` are the standard deviations
        of those means, and `damping_ratio` is computed from the means. `amplitude` and `snr_db` are
        medians.
    events
        A table of the detected events: bursts, coincidences, shifts, leaks and silences.
    gaps
        A table of the places where samples are missing. Its columns are `stream`, `start` and
        `stop` in seconds, the number of samples `missing`, and `is_filled`, which is true for short
        holes that were filled in so that windows could span them.
    shapes
        With `joint`, the mode shapes: a complex array of the shape (rows, channels) with each row's
        amplitude in each channel, in the input's units. An entry is NaN if that channel had a gap
        in the row's window. It is None without `joint`.
    notes
        A list of messages that say what was assumed or chosen automatically, and suggest other
        settings if little was found.

    Examples
    --------
    >>> t = np.arange(4000) / 1000
    >>> hum, noise = np.cos(2 * np.pi * 50 * t), np.random.default_rng(0).normal(0, 0.1, len(t))
    >>> result = poletrack.track(hum + noise, 1000)
    >>> print(np.std((result.synthesize() - hum)[:3900]) < 0.02)
    True
    >>> figure = result.plot("hum.png")
    """

    def __init__(
        self,
        lengths: Mapping[Plan, int],
        tables: offline.Tables,
        summaries: offline.Summaries,
        sketches: offline.Sketches,
        notes: list[str],
        is_flat: bool,
    ) -> None:
        self.rows, self.events, self.gaps = tables.rows(), tables.events(), tables.gaps()
        self.shapes = tables.shapes(list(lengths))
        self.tracks, self.notes = summaries.table(), notes
        self._lengths, self._sketches, self._is_flat = lengths, sketches.by_name, is_flat
        self._portraits = sketches.portraits
        self._plans = {plan.stream.name: plan for plan in lengths}

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, stream: str | Sequence[str] = ()
    ) -> "Figure":
        """Plot the tracks over a spectrogram, with their damping and amplitude in panels below.

        Further panels show close-ups of up to six events, those with the highest SNR among the
        leaks and the coincidences of whitened streams.

        Parameters
        ----------
        path
            A .png, .svg or .pdf file to write. Without a path, the figure is created through
            pyplot, so a notebook or ``pyplot.show()`` displays it.
        stream
            The name of a stream to plot, or a list of names. Only the first six streams of the
            result can be plotted, and by default all of those are.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn.
        """
        from poletrack.report import plots

        names = (
            [plan.stream.name for plan in self._chosen(stream)]
            if np.size(stream)
            else self._sketches
        )
        if unsketched := [name for name in names if name not in self._sketches]:
            raise InputError(
                f"only the first {offline.MOST_SKETCHES} streams can be drawn, and not "
                f"{unsketched[0]!r}: choose it with `channel` in the call of `track`"
            )
        with plots.open_figure(path) as figure:
            plots.draw_tracks(figure, [self._sketches[name] for name in names], self._portraits)
        return figure

    def synthesize(
        self, track: int | Sequence[int] | None = None, *, stream: str | Sequence[str] = ()
    ) -> np.ndarray:
        """Rebuild the signal from its tracks, at the times of the input's samples.

        The result is the sum of the chosen tracks. Use it as a denoised signal, or subtract it from
        the input to remove those oscillations.

        Parameters
        ----------
        track
            The number of a track to include, or a list of numbers. By default all are included.
        stream
            The name of a stream to rebuild, or a list of names. By default all are rebuilt. The
            streams must have the same length and rate.

        Returns
        -------
        numpy.ndarray
            The samples, of the shape (time, channels). The shape is (time,) if the input was
            one-dimensional, or if `stream` is the name of a single channel. Samples that no window
            covers are zero.
        """
        plans = self._chosen(stream)
        if len({(self._lengths[plan], plan.stream.rate) for plan in plans}) > 1:
            raise InputError("the streams differ in length or rate: choose one with `stream`")
        numbers = None if track is None else np.ravel(track)
        if numbers is not None and numbers.dtype.names:
            raise InputError("give the numbers of tracks, as in result.tracks[0]['track']")
        models = report.syntheses(plans, self.rows, self.shapes, numbers)
        samples = np.column_stack([one.samples(0, self._lengths[plans[0]]) for one in models])
        return (
            samples[:, 0]
            if len(models) == 1 and (self._is_flat or isinstance(stream, str))
            else samples
        )

    def to_pandas(self, table: str = "rows") -> Any:
        """Return one of the result's tables as a ``pandas.DataFrame``.

        If the times of every stream are known to be dates, the columns `time`, `start` and `stop`
        hold dates in UTC. Otherwise they hold seconds, as in the original tables.

        Parameters
        ----------
        table
            The name of the table: ``"rows"``, ``"tracks"``, ``"events"`` or ``"gaps"``.
        """
        if table not in _TABLES:
            raise InputError(f"there is no table {table!r}: choose from {', '.join(_TABLES)}")
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise InputError("to_pandas needs pandas: pip install pandas") from None
        if not all(plan.stream.is_dated for plan in self._lengths):
            return pandas.DataFrame(getattr(self, table))
        frame = pandas.DataFrame(with_dates(getattr(self, table)))
        for name in frame.columns.intersection(TIME_COLUMNS):
            frame[name] = frame[name].dt.tz_localize("UTC")
        return frame

    def __repr__(self) -> str:
        text = [self._headline()]
        if len(self.tracks):
            headings, lines, caption = self._listing()
            names, _, units = zip(*(heading.partition("\n") for heading in headings), strict=True)
            table = [["stream", *names], ["", *units], *lines]
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            text += ["  ".join(map(str.rjust, line, widths)) for line in table] + [caption]
        return "\n".join(text + [f"note: {printable(note)}" for note in self.notes])

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: Sequence[str]) -> str:
            escaped = (html.escape(text).replace("\n", "<br>") for text in texts)
            return "".join(f"<{tag}>{text}</{tag}>" for text in escaped)

        parts = [cells("p", [self._headline()])]
        if len(self.tracks):
            headings, lines, caption = self._listing()
            head = f"<thead><tr>{cells('th', ['stream', *headings])}</tr></thead>"
            body = "".join(f"<tr>{cells('td', line)}</tr>" for line in lines)
            parts += [f"<table>{head}<tbody>{body}</tbody></table>", cells("p", [caption])]
        parts.append(cells("p", [f"note: {printable(note)}" for note in self.notes]))
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _headline(self) -> str:
        counts = {"stream": len(self._plans), "track": len(self.tracks), "row": len(self.rows)}
        counts |= Counter(self.events["kind"].tolist()) + Counter(gap=len(self.gaps))
        first = next(iter(self._lengths))
        listed = ", ".join(
            f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items()
        )
        return f"Result: {listed}; window {first.window}, hop {first.hop}"

    def _listing(self) -> report.Listing:
        return report.list_tracks(self.tracks, list(self._lengths), _MOST_LISTED)

    def _chosen(self, stream: str | Sequence[str]) -> list[Plan]:
        names = np.ravel(stream).tolist() or list(self._plans)
        if unknown := [name for name in names if name not in self._plans]:
            known = ", ".join(list(self._plans)[:_MOST_LISTED])
            raise InputError(f"there is no stream {unknown[0]!r}: choose from {known}")
        return [self._plans[name] for name in names]
