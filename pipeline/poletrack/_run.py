"""`track` and `analyze`: a recording from its samples to its tracks, in one call."""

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
    """Follow the oscillations in recordings, and find their events.

    Parameters
    ----------
    source
        A path, a `Signal`, an array of the shape (time,) or (time, channels), or an object of
        pandas, xarray or gwpy, whose rate, start and names are used. Or a list of any of them but
        arrays.
    rate
        Samples a second, where the source does not say or is wrong.
    config
        A TOML file of settings. The keywords override it.
    workers
        Threads that solve windows. The rows do not depend on them.
    progress
        Whether to show the share done on standard error. Or a function, which is given the samples
        that are done and all that there are.
    **settings
        Any key of the config, with a dict for each table.

        - How to analyse, as for `analyze`: `window`, `hop`, `lookahead`, `band`, `whiten`,
          `false_alarm`, `max_modes`, `max_missing`, `ambient`, `method`, `min_doublet_distance` and
          `max_instability`. With `joint`, a recording's channels are fitted together.
        - Which events to look for: `baseline`, `burst`, `coincidence`, `shift` and `pipe`.
        - How to read the source, as for `read`: `channel`, `span`, `iq`, `dtype`, `interleaved`,
          `time_column`, `time_unit`, `time_axis`, `time_zone`, `start`, `decimal`, `date_order`
          and `encoding`.
        - `streams` is a list of dicts of settings for the streams that match a glob, and
          `scheduler` is the address of a Dask cluster.

        Durations and frequencies may be astropy quantities.

    Returns
    -------
    Result
        Rows, tracks, events and gaps, which can be printed, plotted and turned back into samples.

    Examples
    --------
    >>> t = np.arange(4000) / 1000
    >>> noise = np.random.default_rng(0).normal(0, 0.01, len(t))
    >>> result = poletrack.track(np.exp(-0.5 * t) * np.cos(2 * np.pi * 50 * t) + noise, 1000)
    >>> line = result.tracks[0]
    >>> print(line["frequency"].round(2), line["damping"].round(2), line["rows"])
    50.0 0.5 30
    """
    source = list(source) if isinstance(source, Iterator) else source  # as from a glob
    options = {name: settings.pop(name) for name in _INPUT_OPTIONS & set(settings)}
    is_default = type(workers) is int and workers == 1  # and then the config's holds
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
    """Follow the oscillations in one channel, and return their rows alone.

    Parameters
    ----------
    samples
        One channel, real or complex. NaN and infinity are missing samples.
    rate
        Samples a second.
    window, hop
        A window's length, and the step to the next: a count of samples, or a duration such as
        ``"20ms"``. By default 256 samples (more under a narrow band), and half a window.
        ``window="auto"`` chooses both from the samples, and `lookahead` too.
    band
        Report only modes from ``band[0]`` to ``band[1]`` Hz, and decimate to suit.
    whiten
        Flatten the stream by its own running spectrum, steady lines included: for bursts.
    false_alarm
        The chance that a window of pure noise yields any mode.
    max_modes
        Report only so many modes a window, those of the highest `snr_db`.
    max_missing
        The share of a window that may be missing, in short holes. With 0, no window spans one.
    ambient
        The modes are driven by random forces, so take their damping from the correlations. `window`
        is then the span that is averaged, by default the whole recording, and `hop` a tenth of it.
    stream, start
        The name for the ``stream`` column, and the time of the first sample in seconds.
    method, min_doublet_distance, max_instability
        As for `find_modes`.
    lookahead
        How long rows may wait while a faint track gathers evidence, as a length like `window`.
        Lines some 6 dB fainter are then followed, and stray rows are dropped. By default it is 0.

    Warns
    -----
    IncompleteFitWarning
        If over 5% of the windows leave more than noise. `track` notes even one.

    Returns
    -------
    numpy.ndarray
        A structured array with a row for each mode of each window, by time and then by frequency.
        It is empty if the recording is shorter than a window.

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
    """Whether it holds several recordings, and is not itself the samples of one."""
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
    """One line that is written over, which works on a terminal and in a notebook alike."""

    def __init__(self) -> None:
        self._shown = ""

    def __call__(self, done: int, total: int | None) -> None:
        text = f"{100 * done // total}%" if total else f"{done:,} samples"
        if text != self._shown:
            self._shown = text
            sys.stderr.write(f"\ranalysing: {text}" + "\n" * (done == total))
            sys.stderr.flush()
