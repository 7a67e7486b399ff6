"""The options that several commands share, each declared once.

A command takes a whole group as one parameter, such as ``source: InputOptions``, and
`expand_groups` shows the group's fields to typer as separate flags.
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
    Path, Argument(metavar="FILE", help="A recording, or - for standard input.", show_default=False)
]
OutputFile = Annotated[
    Path | None,
    Option("--output", "-o", metavar="FILE", help="Write the table here: .csv, .jsonl, .parquet."),
]
EventsFile = Annotated[
    Path | None,
    Option(
        "--events", metavar="FILE", help="Write the events here: bursts, shifts, leaks and more."
    ),
]
Dates = Annotated[
    bool, Option("--dates", help="Write times as dates in UTC: ISO 8601, or Parquet's time stamps.")
]
PlotFile = Annotated[
    Path | None, Option("--plot", metavar="FILE", help="Draw a picture: .png, .svg or .pdf.")
]
ShapesFile = Annotated[
    Path | None, Option("--shapes", metavar="FILE", help="Write the mode shapes of --joint here.")
]
Joint = Annotated[
    bool | None,
    Option("--joint/--no-joint", help="Take the channels as one stream, with shared modes."),
]
Ambient = Annotated[
    bool | None,
    Option("--ambient/--no-ambient", help="The modes are stirred by random forces, not struck."),
]
Method = Annotated[
    str | None,
    Option(metavar="NAME", help="search, or pade: J_n solves each window whole. [default: search]"),
]
MinDoubletDistance = Annotated[
    float | None, Option(metavar="D", help="Reject a mode whose pole is nearer to a zero.")
]
MaxInstability = Annotated[
    float | None,
    Option(metavar="D", help="Reject a mode whose pole moves more in a shorter window."),
]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="Look only between these frequencies, in Hz."),
]


@dataclass(frozen=True)
class InputOptions:
    """How to read a recording."""

    rate: Annotated[
        float | None,
        Option(metavar="HZ", help="Samples a second, where the file does not say or is wrong."),
    ] = None
    channel: Annotated[
        list[str] | None,
        Option(metavar="NAME_OR_INDEX", help="Use this channel or variable. Repeatable."),
    ] = None
    span: Annotated[
        tuple[str, str] | None,
        Option(metavar="FROM TO", help="Use only the samples between these seconds or dates."),
    ] = None
    iq: Annotated[
        bool | None,
        Option("--iq/--no-iq", help="Pair the channels as real and imaginary parts."),
    ] = None
    dtype: Annotated[
        str | None,
        Option(metavar="TYPE", help="Raw files: the type, such as int16, float32 or ci16_le."),
    ] = None
    interleaved: Annotated[
        int, Option(metavar="N", help="Raw files: the number of channels.", show_default=False)
    ] = 1
    time_column: Annotated[
        str | None, Option(metavar="NAME", help="Tables: the column that holds time, or none.")
    ] = None
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="Tables: its unit: ns, us, ms, s, min, h or d.")
    ] = None
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="Text: the decimal mark, where 1,234 is unclear.")
    ] = None
    date_order: Annotated[
        str | None, Option(metavar="ORDER", help="Text: dmy, mdy or ymd, where 1/2/03 is unclear.")
    ] = None
    time_axis: Annotated[
        int | None,
        Option(metavar="AXIS", help="0 if each row is one moment, or 1 if each is one channel."),
    ] = None
    time_zone: Annotated[
        str | None,
        Option(metavar="ZONE", help="The zone of dates that have none: Europe/Berlin, -07:00."),
    ] = None
    start: Annotated[
        str | None,
        Option(metavar="TIME", help="The time of the first sample, in seconds or as a date."),
    ] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="Text: its code page, such as cp1251.")
    ] = None

    def open(
        self, paths: Sequence[Path], *, fallback_rate: float | None = None
    ) -> AbstractContextManager[list["Recording"]]:
        """Open recordings, and pass their notices on to the user."""
        from poletrack.files import open_recordings

        return open_recordings(paths, note, fallback_rate=fallback_rate, **asdict(self))


@dataclass(frozen=True)
class AnalysisOptions:
    """How to analyse a stream."""

    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file of settings. Flags override it.")
    ] = None
    window: Annotated[
        str | None,
        Option(
            metavar="LENGTH", help="Samples (256), time (20ms), or auto to choose from the signal."
        ),
    ] = None
    hop: Annotated[
        str | None, Option(metavar="LENGTH", help="Samples or time from one window to the next.")
    ] = None
    lookahead: Annotated[
        str | None,
        Option(metavar="LENGTH", help="Let rows wait so long, to follow faint lines. [default: 0]"),
    ] = None
    band: Band = None
    whiten: Annotated[
        bool | None,
        Option("--whiten/--no-whiten", help="Flatten the spectrum, steady lines too: for bursts."),
    ] = None
    false_alarm: Annotated[
        float | None,
        Option(metavar="P", help="Chance that a window of noise yields a mode. [default: 0.01]"),
    ] = None
    max_modes: Annotated[
        int | None, Option(metavar="N", help="Report only the N strongest modes of each window.")
    ] = None
    max_missing: Annotated[
        float | None,
        Option(metavar="SHARE", help="How much of a window may be missing. [default: 0.1]"),
    ] = None
    method: Method = None
    min_doublet_distance: MinDoubletDistance = None
    max_instability: MaxInstability = None
    joint: Joint = None
    ambient: Ambient = None
    baseline: Annotated[
        str | None,
        Option(metavar="DURATION", help="Learn the modes for this long, then report shifts."),
    ] = None

    def load(self, **flags: Any) -> "Config":
        """Read the config file, overridden by these options and by the command's own `flags`."""
        from poletrack.core.settings import load_config

        options = asdict(self) | flags
        return load_config(options.pop("config"), **options)


def check_outputs(inputs: Iterable[Path], *outputs: Path | None) -> None:
    """Refuse to write over a recording, or to write two results to one file."""
    taken = {path.resolve(): "a recording" for path in inputs if str(path) != "-"}
    for path in filter(None, outputs):
        if path.resolve() in taken and not path.is_char_device():
            raise InputError(f"{path} is also {taken[path.resolve()]}; give it another name")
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
