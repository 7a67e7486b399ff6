"""The functions `track` and `analyze`, which analyse whole recordings in one call."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from poletrack import offline
from poletrack._result import Result
from poletrack._tracker import listing_keywords, named_stream
from poletrack.core import IncompleteFitWarning, SettingsError, Signal, as_samples
from poletrack.core.settings import MAX_MISSING, OFTEN_INCOMPLETE, Analysis, load_config
from poletrack.core.tables import TRACK_ROW, with_stream
from poletrack.files import is_time_series, open_recordings, read

_INPUT_OPTIONS = set(inspect.signature(read).parameters) - {"path", "rate"}


def track(
    source: Any,
    rate: float | None = None,
    *,
    config: str | os.PathLike[str] | None = None,
    workers: int = 1,
    progress: bool | Callable[[int, int | None], None] = False,
    **settings: Any,
) -> Result:
    """Follow the oscillations in one or more recordings, and find their events.

    Each channel is cut into overlapping windows. Damped oscillations (modes) are fitted to each
    window, and then linked from window to window into tracks.

    Parameters
    ----------
    source
        The recording: a file's path, a `Signal`, an array of the shape (time,) or (time, channels),
        or a pandas, xarray or gwpy object, which supplies its own sample rate, start time and
        channel names. For several recordings, give a list of any of these except arrays.
    rate
        The sample rate, in Hz. Give it if the source states no rate, or states a wrong rate.
    config
        The path of a TOML file of settings. Keyword arguments override the file.
    workers
        The number of threads that fit windows. The results do not depend on it.
    progress
        If true, show the percentage done on standard error. It can also be a function, which is
        called with the number of samples analysed so far and the total number, or None if the total
        is unknown.
    **settings
        Any key of the config file. Give a TOML table as a dict.

        - The analysis settings are those of `analyze`: `window`, `hop`, `lookahead`, `band`,
          `whiten`, `false_alarm`, `max_modes`, `max_missing`, `ambient`, `method`,
          `min_doublet_distance` and `max_instability`. In addition, `joint` fits all channels of a
          recording together.
        - The settings for events are `baseline`, `burst`, `coincidence`, `shift` and `pipe`.
        - The options for reading the source are those of `read`: `channel`, `span`, `iq`, `dtype`,
          `interleaved`, `time_column`, `time_unit`, `time_axis`, `time_zone`, `start`, `decimal`,
          `date_order` and `encoding`.
        - `streams` is a list of dicts, each of which overrides settings for the streams whose names
          match its glob pattern ``"match"``.
        - `scheduler` is the address of a Dask cluster to run on.

        Durations and frequencies may be astropy quantities.

    Returns
    -------
    Result
        The tables of rows, tracks, events and gaps. The result can also be printed, plotted and
        turned back into samples.

    Examples
    --------
    >>> t = np.arange(4000) / 1000
    >>> noise = np.random.default_rng(0).normal(0, 0.01, len(t))
    >>> result = poletrack.track(np.exp(-0.5 * t) * np.cos(2 * np.pi * 50 * t) + noise, 1000)
    >>> line = result.tracks[0]
    >>> print(line["frequency"].round(2), line["damping"].round(2), line["rows"])
    50.0 0.5 30
    """
    source = list(source) if isinstance(source, Iterator) else source  # Such as Path.glob.
    options = {name: settings.pop(name) for name in _INPUT_OPTIONS & set(settings)}
    is_default = type(workers) is int and workers == 1  # If so, the config's value applies.
    workers = workers.item() if isinstance(workers, np.integer) else workers
    chosen = load_config(config, workers=None if is_default else workers, **settings)
    notes: list[str] = []
    with (
        open_recordings(_sources(source), notes.append, rate=rate, **options) as recordings,
        offline.open_pool(chosen.workers, chosen.scheduler) as pool,
    ):
        planned = offline.plan_recordings(recordings, chosen, notes.append)
        plans = [plan for each in planned.values() for plan in each]
        kept = offline.Tables(), offline.Summaries(plans), offline.Sketches(plans)
        show = _ProgressLine() if progress is True else progress or None
        sinks = [one.add for one in kept]
        tally = offline.run(planned, pool, sinks, events=True, spectrograms=True, progress=show)
    notes += tally.conclude()
    is_flat = len(plans) == 1 and not _is_collection(source) and np.ndim(source) == 1
    return Result(tally.lengths(), *kept, notes, is_flat)


_OTHER_KEYWORDS = [
    *(x for name, x in inspect.signature(read).parameters.items() if name in _INPUT_OPTIONS),
    inspect.Parameter("streams", inspect.Parameter.KEYWORD_ONLY, default=()),
    inspect.Parameter("scheduler", inspect.Parameter.KEYWORD_ONLY, default=None),
]
track.__signature__ = listing_keywords(track, "settings", _OTHER_KEYWORDS)  # type: ignore[attr-defined]


def analyze(
    samples: ArrayLike,
    rate: float,
    *,
    window: int | str | None = None,
    hop: int | str | None = None,
    band: tuple[float, float] | None = None,
    whiten: bool = False,
    false_alarm: float = 0.01,
    max_modes: int | None = None,
    max_missing: float = MAX_MISSING,
    ambient: bool = False,
    stream: str = "samples",
    start: float = 0.0,
    method: str = "search",
    min_doublet_distance: float | None = None,
    max_instability: float | None = None,
    lookahead: int | str | None = None,
    **unknown: Any,
) -> np.ndarray:
    """Follow the oscillations in one channel, and return a row for each mode in each window.

    Use `track` instead for files, several channels, events, plots or a summary of each track.

    Parameters
    ----------
    samples
        The samples of one channel, real or complex. NaN and infinity mark missing samples.
    rate
        The sample rate, in Hz.
    window
        The length of a window, as a number of samples or a duration such as ``"20ms"``. The default
        is 256 samples, or more with a narrow `band`. ``"auto"`` chooses the window from the
        samples, and also `hop` and `lookahead` unless they are given.
    hop
        The step from one window to the next, as a number of samples or a duration. The default is
        half a window.
    band
        The lowest and highest frequency of the modes to report, in Hz. If the band is narrow
        enough, the samples are filtered and decimated before fitting.
    whiten
        If true, divide the signal by its own running amplitude spectrum before fitting. This also
        suppresses steady lines, so that short bursts stand out.
    false_alarm
        The probability that a window of pure noise yields at least one mode.
    max_modes
        The maximum number of modes to report for each window. The modes with the highest `snr_db`
        are kept. By default all are reported.
    max_missing
        The largest fraction of a window that may be missing, in short holes that are filled in
        before fitting. With 0, no window spans a missing sample.
    ambient
        If true, treat the modes as driven by random forces, and estimate their damping from the
        signal's correlations. `window` is then the span that is averaged, by default the whole
        recording, and the default `hop` is a tenth of the window.
    stream
        The stream's name, which fills the ``stream`` column.
    start
        The time of the first sample, in seconds.
    method, min_doublet_distance, max_instability
        The fitting method, and the thresholds of the two tests that reject noise poles. See
        `find_modes`.
    lookahead
        How long rows may be delayed while evidence for a faint track accumulates, as a number of
        samples or a duration. With it, lines about 6 dB fainter can be followed, and weak rows that
        belong to no track are dropped. By default there is no lookahead.

    Warns
    -----
    IncompleteFitWarning
        If the residual holds more than noise in over 5% of the windows. `track` does not warn, but
        adds a note if this happens in any window.

    Returns
    -------
    numpy.ndarray
        A structured array with a row for each mode in each window, sorted by time and then by
        frequency. It is empty if the recording is shorter than a window.

    Examples
    --------
    >>> t = np.arange(500) / 1000
    >>> rows = poletrack.analyze(np.cos(2 * np.pi * (100 * t + 20 * t**2)), 1000, window="200ms")
    >>> rows["frequency"].round(), rows["chirp_rate"].round()
    (array([104., 108., 112., 116.]), array([40., 40., 40., 40.]))
    """
    options = Analysis.checked(
        {"window": window, "hop": hop, "band": band, "whiten": whiten, "method": method}
        | {"false_alarm": false_alarm, "max_modes": max_modes, "max_missing": max_missing}
        | {"min_doublet_distance": min_doublet_distance, "max_instability": max_instability}
        | {"ambient": ambient, "lookahead": lookahead, **unknown}
    )
    if unknown:
        raise SettingsError(f"analyze does not support `{min(unknown)}`: use `track`")
    named = named_stream(stream, rate, start)
    signal = Signal(as_samples(samples), named.rate, named.start, [named.name])
    tables = offline.Tables()
    if len(signal):
        with open_recordings([signal], _ignore) as recordings, offline.open_pool(1, None) as pool:
            plans = offline.plain_plans(recordings, options, _ignore)
            tally = offline.run(plans, pool, [tables.add])
        for note in tally.incomplete_fits(OFTEN_INCOMPLETE):
            warnings.warn(note, IncompleteFitWarning, stacklevel=2)
    return np.concatenate((with_stream(named.name, np.empty(0, TRACK_ROW)), tables.rows()))


def _ignore(note: str) -> None:
    pass


def _is_collection(source: Any) -> bool:
    """Say whether `source` is a collection of recordings, as opposed to a single recording."""
    if not isinstance(source, list | tuple | Mapping):
        return False
    first = next(iter(source.values() if isinstance(source, Mapping) else source), None)
    if isinstance(source, Mapping):
        return is_time_series(first)
    has_clock = is_time_series(first) or hasattr(first, "iloc") or hasattr(first, "coords")
    return has_clock or isinstance(first, str | os.PathLike | Signal)


def _sources(source: Any) -> list[Any]:
    if not _is_collection(source):
        return [source]
    if not isinstance(source, Mapping):
        return list(source)
    views = [series.view() for series in source.values()]
    for view, key in zip(views, source, strict=True):
        view.name = str(key)
    return views


class _ProgressLine:
    """Show progress on one line of standard error, in a way that also works in a notebook."""

    def __init__(self) -> None:
        self._shown = ""

    def __call__(self, done: int, total: int | None) -> None:
        text = f"{100 * done // total}%" if total else f"{done:,} samples"
        if text != self._shown:
            self._shown = text
            sys.stderr.write(f"\ranalysing: {text}" + "\n" * (done == total))
            sys.stderr.flush()
