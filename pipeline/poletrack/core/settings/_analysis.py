"""The analysis settings, and the one place where any settings are checked."""

import difflib
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    field_validator,
    model_validator,
)

from poletrack.core import MIN_WINDOW, SettingsError, in_unit

MAX_MISSING = 0.1
"""The default share of a window that may be missing."""

AUTO = "auto"
"""The window that is chosen from a recording's own samples."""

_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_DURATION = re.compile(rf"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*({'|'.join(_UNITS)})")


def seconds(duration: object) -> float:
    """Read a positive duration: ``"20ms"``, ``"1.5s"``, ``"2min"`` or a number of seconds."""
    value, duration = math.nan, in_unit(duration, "s")
    if isinstance(duration, str) and (match := _DURATION.fullmatch(duration.strip())):
        value = float(match[1]) * _UNITS[match[2]]
    elif isinstance(duration, str | Real) and not isinstance(duration, bool):
        with suppress(ValueError):
            value = float(duration)
    if not 0 < value < math.inf:
        raise ValueError("give a positive duration such as '20ms', '1.5s', '2min' or '1h'")
    return value


def _length(value: object) -> int | str:
    """Read a count of samples as an int, and keep a duration as its text."""
    with suppress(ValueError):
        if (plain := in_unit(value, "s")) is not value:
            return f"{seconds(plain)!r}s"
        size = seconds(value)
        if isinstance(value, str) and _DURATION.fullmatch(value.strip()):
            return value.strip()
        if size.is_integer():
            return int(size)
    raise ValueError("give a positive count of samples (256) or a duration ('20ms', '1.5s')")


def _window(value: object) -> int | str:
    if isinstance(value, str) and value.strip().lower() == AUTO:
        return AUTO
    try:
        return _length(value)
    except ValueError as error:
        raise ValueError(f"{error}, or {AUTO!r}") from None


def _lookahead(value: object) -> int | str:
    if re.fullmatch(rf"\s*0+\.?0*\s*({'|'.join(_UNITS)})?\s*", str(in_unit(value, "s"))):
        return 0
    try:
        return _length(value)
    except ValueError as error:
        raise ValueError(f"{error}, or 0") from None


def _count(value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError("give a whole number, of 1 or more")
    return min(int(value), 2**31)


Positive = Annotated[float, Field(strict=True, gt=1e-9, lt=1e9)]
Count = Annotated[int, PlainValidator(_count)]
Band = Annotated[tuple[float, float], BeforeValidator(lambda band: in_unit(band, "Hz"))]
Duration = Annotated[float, PlainValidator(seconds)]
Length = Annotated[int | str, PlainValidator(_length)]


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """Build the settings, or raise a `SettingsError` that names each bad key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = (_describe(cls, problem) for problem in error.errors())
            raise SettingsError("; ".join(problems)) from None


class BurstSettings(Settings):
    """What counts as a burst."""

    enabled: bool = True
    snr_db: Annotated[float, Field(strict=True, ge=0, le=300)] = 20.0
    longest: Duration | None = None
    warm_up: Annotated[Duration | None, Field(repr=False)] = None


class CoincidenceSettings(Settings):
    """When bursts in different streams count as one."""

    delay: Duration
    streams: Annotated[int, Field(strict=True, ge=2, le=8)] = 2
    snr_db: Annotated[float, Field(strict=True, ge=0, le=300)] | None = None


class ShiftSettings(Settings):
    """The least changes that are worth an event, as shares of the baseline's values.

    `least_damping_ratio` is a limit, which needs no baseline.
    """

    damping: Annotated[float, Field(strict=True, gt=0)] = 0.1
    frequency: Annotated[float, Field(strict=True, gt=0)] = 0.005
    least_damping_ratio: Annotated[float, Field(strict=True, gt=0, lt=1)] | None = None


def _sensors(table: object) -> object:
    """Turn a table into pairs, which can be hashed."""
    if not isinstance(table, Mapping):
        raise ValueError(
            """give a table of globs and places in m, as in { "*:A" = 0, "*:B" = 900 }"""
        )
    return tuple(table.items())


Sensors = Annotated[
    tuple[tuple[str, Annotated[float, Field(strict=True)]], ...],
    BeforeValidator(_sensors),
    PlainSerializer(dict),
]


class PipeSettings(Settings):
    """The pipe whose leaks are to be placed, in metres and seconds."""

    length: Positive
    wave_speed: Positive
    head: Positive | None = None
    diameter: Positive | None = None
    ends: Literal["reservoir-valve", "reservoir-reservoir", "valve-valve"] = "reservoir-valve"
    sensors: Sensors = ()

    @property
    def is_symmetric(self) -> bool:
        return self.ends != "reservoir-valve"

    def quarter_waves(self, number: int) -> int:
        """Return how many the pipe holds in one of its harmonics, which are numbered from 0."""
        return 2 * number + 1 + self.is_symmetric

    def harmonic(self, number: int) -> float:
        return self.quarter_waves(number) * self.wave_speed / (4 * self.length)

    def place_of(self, sensor: str) -> float | None:
        """Return the place of the first of the `sensors` that matches this name."""
        return next((place for glob, place in self.sensors if fnmatchcase(sensor, glob)), None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        places = [place for _, place in self.sensors]
        if len(set(places)) == 1:
            raise ValueError("a rupture is placed between two 'sensors': give a second place")
        if outside := [place for place in places if not 0 <= place <= self.length]:
            raise ValueError(
                f"a sensor at {outside[0]:g} m is not on the pipe: give places from 0 to 'length'"
            )
        if not places and (self.head is None or self.diameter is None):
            raise ValueError(
                "give 'head' and 'diameter' to find leaks by their damping, or 'sensors' to find "
                "ruptures"
            )
        return self


class Analysis(Settings):
    """How a stream is analysed, offline or live."""

    window: Annotated[int | str, PlainValidator(_window)] | None = None
    hop: Length | None = None
    band: Band | None = None
    whiten: bool = False
    false_alarm: Annotated[float, Field(gt=0, lt=1)] = 0.01
    max_modes: Count | None = None
    max_missing: Annotated[float, Field(ge=0, le=0.5)] = MAX_MISSING
    joint: bool = False
    ambient: bool = False
    baseline: Duration | None = None
    burst: BurstSettings = BurstSettings()
    coincidence: CoincidenceSettings | None = None
    shift: ShiftSettings = ShiftSettings()
    pipe: PipeSettings | None = None
    method: Literal["search", "pade"] = "search"
    min_doublet_distance: Annotated[float, Field(strict=True, ge=0)] | None = None
    max_instability: Annotated[float, Field(strict=True, ge=0, allow_inf_nan=True)] | None = None
    lookahead: Annotated[int | str, PlainValidator(_lookahead)] | None = None

    @property
    def watches_damping(self) -> bool:
        """Whether leaks are looked for in the damping of a pipe's harmonics."""
        return bool(self.pipe and self.pipe.head and self.pipe.diameter and self.baseline)

    @property
    def watches_fronts(self) -> bool:
        """Whether ruptures are looked for in the falls of a pipe's pressure."""
        return bool(self.pipe and self.pipe.sensors)

    def is_sensor(self, name: str) -> bool:
        """Say whether a stream, or a channel of a joint one, is among the pipe's `sensors`."""
        return self.pipe is not None and self.pipe.place_of(name) is not None

    def for_stream(self, name: str) -> "Analysis":
        """The settings of the stream of that name."""
        return self

    def check_live(self) -> None:
        """Refuse what can be settled only with a whole recording at hand."""
        if self.window == AUTO:
            raise SettingsError(
                "window = 'auto' is for recordings: give a live stream a length, such as the one "
                "that `poletrack analyze --window auto` prints for a recording of it"
            )
        if self.ambient and self.window is None:
            raise SettingsError(
                "`ambient` needs a `window` in a live stream: the span to average, such as '10min'"
            )

    @model_validator(mode="after")
    def _consistent_events(self) -> Self:
        if self.coincidence and not self.burst.enabled:
            raise ValueError("coincidences are made of bursts: enable [burst], or drop the table")
        if self.ambient and (self.whiten or self.coincidence):
            other = "whiten" if self.whiten else "[coincidence]"
            raise ValueError(f"{other} is for bursts, which 'ambient' averages away: drop one")
        if self.ambient and self.method == "pade":
            raise ValueError(
                "method = 'pade' is for modes that ring freely, not for 'ambient': drop one"
            )
        if self.lookahead and (self.ambient or self.joint):
            other = "ambient" if self.ambient else "joint"
            raise ValueError(
                f"'lookahead' follows faint lines in single channels, and does not work with "
                f"'{other}': drop one"
            )
        if self.coincidence and self.coincidence.snr_db is not None and not self.whiten:
            raise ValueError("'coincidence.snr_db' is for whitened streams: set 'whiten'")
        limit_only = ShiftSettings(least_damping_ratio=self.shift.least_damping_ratio)
        if self.shift != limit_only and self.baseline is None:
            raise ValueError("[shift] needs a 'baseline': the duration to learn from, as in '60s'")
        return self

    @model_validator(mode="after")
    def _consistent_pipe(self) -> Self:
        if self.pipe and not self.pipe.sensors and self.baseline is None:
            raise ValueError("[pipe] needs a 'baseline' in which it is sound, or else 'sensors'")
        if self.pipe and self.band and self.watches_damping:
            first, last = self.pipe.harmonic(0), self.pipe.harmonic(2)
            if not self.band[0] < first < last < self.band[1]:
                raise ValueError(f"[pipe] rings from {first:.3g} to {last:.3g} Hz: widen 'band'")
        return self

    @field_validator("window")
    @classmethod
    def _long_enough(cls, window: int | str | None) -> int | str | None:
        if isinstance(window, int) and window < MIN_WINDOW:
            raise ValueError(f"a window needs at least {MIN_WINDOW} samples")
        return window

    @field_validator("band")
    @classmethod
    def _ascending(cls, band: tuple[float, float] | None) -> tuple[float, float] | None:
        if band is not None and band[0] >= band[1]:
            raise ValueError("give the low edge first, and a higher one second")
        return band


def _describe(model: type[Settings], problem: Mapping[str, Any]) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        known = sorted(_keys(model, problem["loc"][:-1]))
        close = difflib.get_close_matches(str(problem["loc"][-1]), known, n=1)
        cure = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(known)}"
        return f"unknown setting {key!r}: {cure}"
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "missing":
        return f"the setting {key!r} is missing"
    value = repr(problem["input"])
    if key.startswith(("notify", "kafka.options")) or re.search(
        "[{@]|://.*[/?]", value
    ):  # It may hold a secret.
        return f"{key} is not valid: {cause}" if key else cause
    return f"{key} = {value} is not valid: {cause}" if key else cause


def _keys(annotation: Any, path: tuple[int | str, ...]) -> set[str]:
    """The keys of the table that `path` leads to, through unions, lists and nested settings."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return set().union(*(_keys(member, path) for member in get_args(annotation)))
    for depth, step in enumerate(path, start=1):
        if step in annotation.model_fields:
            return _keys(annotation.model_fields[str(step)].annotation, path[depth:])
    return set(annotation.model_fields)
