"""Single windows taken from a recording: each channel as a whole, or a few excerpts of it."""

import numpy as np

from poletrack.core import MIN_WINDOW, InputError
from poletrack.core.settings import Analysis, Plan, Stream, longest_window
from poletrack.estimate import Batch, WholeWindow
from poletrack.files import Recording
from poletrack.offline._planning import Note
from poletrack.stream import Cutter

_LEAST_EXCERPT = 4
_MOST_EXCERPTS = 8


def fit_whole(recording: Recording, analysis: Analysis, note: Note) -> dict[Stream, WholeWindow]:
    """Return a `WholeWindow` for each stream, which treats all its samples as one window.

    A channel with a gap is skipped with a note. Raise `InputError` if the recording is too long or
    too short for one window, or if no stream is usable.
    """
    streams = recording.streams(analysis.joint)
    first = streams[0]
    most = longest_window(first, analysis)
    channels = recording.read(most + 1)
    if (length := recording.length or len(channels[0])) > most:
        stop = first.start + most // 4 / first.rate
        raise InputError(
            f"{first.name} has {length:,} samples, and one window holds {most:,}; choose a part, "
            f"such as `span=({first.start:.13g}, {stop:.13g})`, set a narrow `band`, or use "
            "`track` to analyse the whole recording"
        )
    if length < MIN_WINDOW:
        raise InputError(
            f"{first.name} has {length} samples, so it is shorter than a window, "
            f"which needs at least {MIN_WINDOW}"
        )
    if analysis.joint or analysis.ambient:
        parts = [np.column_stack(channels)] if analysis.joint else [x[:, None] for x in channels]
        return {
            one: WholeWindow(x, one, analysis, _frame)
            for one, x in zip(streams, parts, strict=True)
        }
    windows, problems = {}, []
    for stream, samples in zip(recording.channels, channels, strict=True):
        # Missing samples at the very end are no gap: the column is just shorter than the others.
        known = np.flatnonzero(np.isfinite(samples))
        if len(known) >= MIN_WINDOW and known[-1] == len(known) - 1:
            windows[stream] = WholeWindow(samples[: len(known)], stream, analysis)
        else:
            time = stream.start + np.isfinite(samples).argmin() / stream.rate
            problems.append(
                f"{stream.name} has a gap at {time:.13g} s, and a window cannot span one; "
                "choose a part with `span`, or use `track`"
            )
    _refuse_or_note(problems, bool(windows), note)
    return windows


def _frame(samples: np.ndarray, stream: Stream, analysis: Analysis) -> Batch:
    """Return samples of the shape (time, channels) as a `Batch` that holds a single window."""
    whole = analysis.model_copy(update={"window": len(samples), "band": None, "joint": True})
    cutter = Cutter(Plan(stream, whole))
    for piece in [*cutter.push(samples), *cutter.finish()]:
        if isinstance(piece, Batch):
            return piece
    raise InputError(
        f"every channel of {stream.name} has a gap, and a window cannot span one; "
        "choose a part with `span`, or use `track`"
    )


def excerpts(recording: Recording, length: int, note: Note) -> dict[str, list[np.ndarray]]:
    """Return up to eight gap-free windows of `length` samples, spread evenly over each channel."""
    pickers = {channel.name: _Picker(length) for channel in recording.channels}
    for block in recording.blocks():
        for picker, samples in zip(pickers.values(), block, strict=True):
            picker.push(samples)
    found = {name: picker.windows for name, picker in pickers.items() if picker.windows}
    problems = [
        f"{name} is shorter than a window: the tests need {_LEAST_EXCERPT} samples in a row with "
        "none missing"
        for name in pickers
        if name not in found
    ]
    _refuse_or_note(problems, bool(found), note)
    return found


def _refuse_or_note(problems: list[str], is_any_usable: bool, note: Note) -> None:
    if not is_any_usable:
        raise InputError(problems[0])
    for problem in problems:
        note(problem)


class _Picker:
    """Keep a few gap-free windows, spread evenly over a channel whose length is not known."""

    def __init__(self, length: int) -> None:
        self._length, self._seen, self._stride = length, 0, 1
        self._kept: list[np.ndarray] = []
        self._rest = self._longest_rest = np.empty(0)

    @property
    def windows(self) -> list[np.ndarray]:
        """The kept windows or, if there are none, the longest run of samples without a gap."""
        return self._kept or [self._longest_rest] * (len(self._longest_rest) >= _LEAST_EXCERPT)

    def push(self, block: np.ndarray) -> None:
        samples = np.concatenate([self._rest, block])
        gaps = np.flatnonzero(~np.isfinite(samples))
        for start, stop in zip([0, *(gaps + 1)], [*gaps, len(samples)], strict=True):
            while stop - start >= self._length:
                self._offer(samples[start : start + self._length])
                start += self._length
            self._rest = samples[start:stop]
            self._longest_rest = max(self._longest_rest, self._rest, key=len)

    def _offer(self, window: np.ndarray) -> None:
        if self._seen % self._stride == 0:
            self._kept.append(window.copy())
        if len(self._kept) > _MOST_EXCERPTS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._seen += 1
