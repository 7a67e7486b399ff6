"""The options that several commands share, each declared once.

A command takes a whole group of options as one dataclass parameter, such as
``source: InputOptions``. `expand_groups` presents the dataclass's fields to typer as flags.
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from poletrack import InputError
from poletrack_services.cli.console import note

if TYPE_CHECKING:
    from poletrack.core.settings import Config
    from poletrack.files import Recording

InputFile = Annotated[
    Path,
    Argument(
        metavar="FILE",
        help="Read this recording. Give - to read standard input.",
        show_default=False,
    ),
]
OutputFile = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write the table of results to this file instead of standard output. The "
        "extension chooses the format: .csv, .tsv, .jsonl or .parquet.",
    ),
]
EventsFile = Annotated[
    Path | None,
    Option(
        "--events",
        metavar="FILE",
        help="Write a table of the detected events, such as bursts, shifts of frequency or "
        "damping, and leaks, to this file.",
    ),
]
Dates = Annotated[
    bool,
    Option(
        "--dates",
        help="Write times as dates in UTC instead of seconds: ISO 8601 text, or time stamps "
        "in Parquet. The stream's clock must have dates.",
    ),
]
PlotFile = Annotated[
    Path | None,
    Option(
        "--plot",
        metavar="FILE",
        help="Save a plot of the results to this file. The extension chooses the format: "
        ".png, .svg or .pdf.",
    ),
]
ShapesFile = Annotated[
    Path | None,
    Option(
        "--shapes",
        metavar="FILE",
        help="Write the mode shapes, which are each mode's amplitude and phase in each "
        "channel, to this file. The analysis must use --joint.",
    ),
]
Joint = Annotated[
    bool | None,
    Option(
        "--joint/--no-joint",
        help="Fit all the channels together, as one stream whose modes have the same "
        "frequency and damping in every channel. By default each channel is fitted "
        "separately.",
    ),
]
Ambient = Annotated[
    bool | None,
    Option(
        "--ambient/--no-ambient",
        help="Treat the signal as vibration driven by random forces, such as wind or traffic, "
        "and estimate the modes from averages over a long window. By default the modes "
        "are taken to ring freely, as after an impact.",
    ),
]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Choose how each window is fitted. With search, modes are added one at a time "
        "while they stand out from the noise. With pade, the modes come from the poles "
        "of the whole window's Padé approximant. [default: search]",
    ),
]
MinDoubletDistance = Annotated[
    float | None,
    Option(
        metavar="D",
        help="Reject a mode if its pole is closer than D to a zero of the Padé approximant, "
        "which is typical of noise. The unit is 1/n, where n is the number of poles. By "
        "default there is no limit.",
    ),
]
MaxInstability = Annotated[
    float | None,
    Option(
        metavar="D",
        help="Reject a mode if its pole moves by more than D when the window loses an eighth "
        "of its samples, which is typical of noise. The unit is 1/n, where n is the "
        "number of poles. By default there is no limit.",
    ),
]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="Report only the modes between these two frequencies, in Hz."),
]


@dataclass(frozen=True)
class InputOptions:
    """The flags that say how to read a recording."""

    rate: Annotated[
        float | None,
        Option(
            metavar="HZ",
            help="Set the sample rate in Hz, if the file does not state it or states it wrongly.",
        ),
    ] = None
    channel: Annotated[
        list[str] | None,
        Option(
            metavar="NAME_OR_INDEX",
            help="Read only this channel, column or variable, given by its name or by its index "
            "from 0. Repeat the flag to choose several.",
        ),
    ] = None
    span: Annotated[
        tuple[str, str] | None,
        Option(
            metavar="FROM TO",
            help="Read only the samples between these two times. Give seconds or dates.",
        ),
    ] = None
    iq: Annotated[
        bool | None,
        Option(
            "--iq/--no-iq",
            help="Combine each pair of channels into one complex (I/Q) signal, as its real and "
            "imaginary parts. By default only columns with names such as re and im, or I and "
            "Q, are paired.",
        ),
    ] = None
    dtype: Annotated[
        str | None,
        Option(
            metavar="TYPE",
            help="Set the sample type of a raw binary file, such as int16, float32 or ci16_le.",
        ),
    ] = None
    interleaved: Annotated[
        int,
        Option(
            metavar="N",
            help="Set the number of interleaved channels in a raw binary file. The default is 1.",
            show_default=False,
        ),
    ] = 1
    time_column: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Take the times of the samples from this column of a table. Give none if no "
            "column holds time. By default the column is detected.",
        ),
    ] = None
    time_unit: Annotated[
        str | None,
        Option(
            metavar="UNIT",
            help="Set the unit of a table's time column: ns, us, ms, s, min, h or d.",
        ),
    ] = None
    decimal: Annotated[
        str | None,
        Option(
            metavar="MARK",
            help="Set the decimal mark of a text file to a comma or a point, if a number such as "
            "1,234 is ambiguous.",
        ),
    ] = None
    date_order: Annotated[
        str | None,
        Option(
            metavar="ORDER",
            help="Set the order of day, month and year in a text file's dates to dmy, mdy or ymd, "
            "if a date such as 1/2/03 is ambiguous.",
        ),
    ] = None
    time_axis: Annotated[
        int | None,
        Option(
            metavar="AXIS",
            help="Say which way time runs in a table or matrix. Give 0 if each row is one moment "
            "in time, or 1 if each row is one channel.",
        ),
    ] = None
    time_zone: Annotated[
        str | None,
        Option(
            metavar="ZONE",
            help="Assume this time zone, such as Europe/Berlin or -07:00, for dates that do not "
            "state their own. The default is UTC.",
        ),
    ] = None
    start: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="Set the time of the first sample, in seconds or as a date such as "
            "2026-03-01T12:00.",
        ),
    ] = None
    encoding: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Set the character encoding of a text file, such as cp1251. By default it is "
            "detected.",
        ),
    ] = None

    def open(
        self, paths: Sequence[Path], *, fallback_rate: float | None = None
    ) -> AbstractContextManager[list["Recording"]]:
        """Open the recordings at `paths`, and print a note for each guess that a reader makes."""
        from poletrack.files import open_recordings

        return open_recordings(paths, note, fallback_rate=fallback_rate, **asdict(self))


@dataclass(frozen=True)
class AnalysisOptions:
    """The flags that say how to analyse a stream."""

    config: Annotated[
        Path | None,
        Option(metavar="FILE", help="Read settings from this TOML file. Flags override the file."),
    ] = None
    window: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help="Set the length of each fitted window, as a number of samples (256) or a "
            "duration (20ms). For a recording, auto chooses the length from the signal. The "
            "default is 256 samples, or more with a narrow --band.",
        ),
    ] = None
    hop: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help="Set the step from one window to the next, as a number of samples or a duration. "
            "The default is half a window, or a tenth with --ambient.",
        ),
    ] = None
    lookahead: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help="Delay the results by up to this many samples or this duration, so that "
            "oscillations too faint for one window can be detected over several. "
            "[default: 0]",
        ),
    ] = None
    band: Band = None
    whiten: Annotated[
        bool | None,
        Option(
            "--whiten/--no-whiten",
            help="Whiten the signal by its own running spectrum before fitting. This suppresses "
            "steady oscillations too, so use it to look for short bursts.",
        ),
    ] = None
    false_alarm: Annotated[
        float | None,
        Option(
            metavar="P",
            help="Set the probability that a window of pure noise yields a mode. A lower value "
            "gives fewer false modes, but misses more weak ones. [default: 0.01]",
        ),
    ] = None
    max_modes: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Report only the N modes with the highest signal-to-noise ratio in each window.",
        ),
    ] = None
    max_missing: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Fit a window only if at most this fraction of its samples is missing. Give a "
            "value from 0 to 0.5. [default: 0.1]",
        ),
    ] = None
    method: Method = None
    min_doublet_distance: MinDoubletDistance = None
    max_instability: MaxInstability = None
    joint: Joint = None
    ambient: Ambient = None
    baseline: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="Learn each stream's normal frequencies and dampings for this duration, such as "
            "10min. Later changes from them are reported as shift events.",
        ),
    ] = None

    def load(self, **flags: Any) -> "Config":
        """Return the config file's settings, overridden by these options and then by `flags`."""
        from poletrack.core.settings import load_config

        options = asdict(self) | flags
        return load_config(options.pop("config"), **options)


def check_outputs(inputs: Iterable[Path], *outputs: Path | None) -> None:
    """Raise `InputError` if an output would overwrite an input or another output."""
    taken = {path.resolve(): "a recording" for path in inputs if str(path) != "-"}
    for path in filter(None, outputs):
        if path.resolve() in taken and not path.is_char_device():
            raise InputError(f"{path} is also {taken[path.resolve()]}; choose another file name")
        taken[path.resolve()] = "another output"


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return `command` with each dataclass parameter replaced by that dataclass's fields."""
    groups: dict[str, Any] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        gathered = {
            name: group(**{field: values.pop(field) for field in group.__dataclass_fields__})
            for name, group in groups.items()
        }
        command(**values, **gathered)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
