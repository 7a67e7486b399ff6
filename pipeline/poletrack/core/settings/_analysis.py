"""The analysis settings, and the base class that validates every group of settings."""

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
"""The default for the largest fraction of a window that may be missing."""

AUTO = "auto"
"""The value of `window` that asks for the length to be chosen from a recording's samples."""

_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86_400}
_DURATION = re.compile(rf"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*({'|'.join(_UNITS)})")


def seconds(duration: object) -> float:
    """Convert a positive duration to seconds. It may be a number, or text such as ``"20ms"``."""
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
    """Validate a length: return a number of samples as an int, and a duration as text."""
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
    """The base class for an immutable group of settings that refuses unknown keys."""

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
    """The ``[burst]`` table defines bursts, which are events for short, strong signals."""

    enabled: bool = True
    """Whether bursts are reported. Coincidences need them. Even when enabled, no bursts are
    reported with `ambient`, nor for a pipe with `sensors` unless there is a `coincidence` table."""
    snr_db: Annotated[float, Field(strict=True, ge=0, le=300)] = 20.0
    """The minimum strength of a burst, in dB, from 0 to 300. The strength is the burst's energy
    divided by the noise variance, which is the square of a matched filter's SNR."""
    longest: Duration | None = None
    """The maximum duration of a burst, such as ``"2s"``. A signal that lasts longer counts as a
    steady line and raises no burst. If unset, the limit is 20 windows, or 20 times `lookahead` for
    a call that is followed with a lookahead."""
    warm_up: Annotated[Duration | None, Field(repr=False)] = None
    """A duration at the start of each stream, such as ``"10s"``, in which no burst is reported; if
    unset, bursts are reported from the start. It is useful in coloured noise, whose fluctuations
    can be mistaken for bursts until the noise has been measured over eight window lengths. It does
    not affect the matched-filter search, which `whiten` and `coincidence` together turn on."""


class CoincidenceSettings(Settings):
    """The ``[coincidence]`` table turns on events for bursts that several streams share.

    The bursts must agree in time and frequency, so the streams need a common clock.
    """

    delay: Duration
    """The longest time that a signal takes to travel from one sensor to another, as a duration such
    as ``"10ms"``."""
    streams: Annotated[int, Field(strict=True, ge=2, le=8)] = 2
    """The number of streams whose bursts must agree, from 2 to 8."""
    snr_db: Annotated[float, Field(strict=True, ge=0, le=300)] | None = None
    """The minimum combined strength of a coincidence, in dB, which can be set only with `whiten`.
    The strength is the sum of the squared SNRs in the streams, where the loudest stream counts for
    at most `burst.snr_db`. If unset, the minimum is `streams` times the energy that `burst.snr_db`
    stands for."""


class ShiftSettings(Settings):
    """The ``[shift]`` table sets how far a mode must change before a shift event is raised.

    `damping` and `frequency` need a `baseline`, and `least_damping_ratio` does not.
    """

    damping: Annotated[float, Field(strict=True, gt=0)] = 0.1
    """The smallest change in a mode's damping that raises a shift, as a fraction of the baseline's
    value. It is also the smallest rise in damping that is examined for a leak in a pipe."""
    frequency: Annotated[float, Field(strict=True, gt=0)] = 0.005
    """The smallest change in a mode's frequency that raises a shift, as a fraction of the
    baseline's value."""
    least_damping_ratio: Annotated[float, Field(strict=True, gt=0, lt=1)] | None = None
    """The lowest acceptable damping ratio, between 0 and 1, such as ``0.05`` for 5% of critical
    damping. A mode that is significantly below it raises a shift with the change ``"low_damping"``.
    If unset, no limit is checked."""


def _sensors(table: object) -> object:
    """Convert the `sensors` table to a tuple of (glob, position) pairs, so that it is hashable."""
    if not isinstance(table, Mapping):
        raise ValueError(
            """give a table of globs and positions in metres, as in { "*:A" = 0, "*:B" = 900 }"""
        )
    return tuple(table.items())


Sensors = Annotated[
    tuple[tuple[str, Annotated[float, Field(strict=True)]], ...],
    BeforeValidator(_sensors),
    PlainSerializer(dict),
]


class PipeSettings(Settings):
    """The ``[pipe]`` table describes a pipe, so that leaks can be located from its pressure.

    Give `sensors` to find sudden ruptures. Give `head`, `diameter` and a `baseline` to find lasting
    leaks from the damping of the pipe's harmonics.
    """

    length: Positive
    """The length of the pipe, in metres."""
    wave_speed: Positive
    """The speed of pressure waves in the pipe, in metres per second."""
    head: Positive | None = None
    """The steady pressure head in the pipe, in metres, which is used to estimate a leak's area. If
    it is unset, leaks are not searched for by their damping, and `sensors` is required."""
    diameter: Positive | None = None
    """The inner diameter of the pipe, in metres. If it is unset, leaks are not searched for by
    their damping, and `sensors` is required."""
    ends: Literal["reservoir-valve", "reservoir-reservoir", "valve-valve"] = "reservoir-valve"
    """What is at the two ends of the pipe: ``"reservoir-valve"``, ``"reservoir-reservoir"`` or
    ``"valve-valve"``. It determines the harmonics whose damping is watched. With two ends of the
    same kind, a leak's position cannot be distinguished from its mirror image."""
    sensors: Sensors = ()
    """The pressure sensors that locate ruptures, as a table from glob patterns on stream names to
    positions in metres, such as ``{ "*:A" = 0, "*:B" = 900 }``. It needs at least two different
    positions, from 0 to `length`. If unset, ruptures are not searched for."""

    @property
    def is_symmetric(self) -> bool:
        return self.ends != "reservoir-valve"

    def quarter_waves(self, number: int) -> int:
        """Return the pipe's length in quarter wavelengths of harmonic `number`, counted from 0."""
        return 2 * number + 1 + self.is_symmetric

    def harmonic(self, number: int) -> float:
        """Return the frequency in Hz of the pipe's harmonic `number`, counted from 0."""
        return self.quarter_waves(number) * self.wave_speed / (4 * self.length)

    def place_of(self, sensor: str) -> float | None:
        """Return the position in metres of the sensor with this name, or None if it has none.

        The first glob pattern in the setting `sensors` that matches the name gives the position.
        """
        return next((place for glob, place in self.sensors if fnmatchcase(sensor, glob)), None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        places = [place for _, place in self.sensors]
        if len(set(places)) == 1:
            raise ValueError(
                "locating a rupture needs 'sensors' at two positions: give a second place"
            )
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
    """The settings that say how a stream is analysed, for recordings and live streams alike.

    They go at the top level of the config, and a ``[[streams]]`` table can override any of them.
    """

    window: Annotated[int | str, PlainValidator(_window)] | None = None
    """The length of each analysis window, as a number of input samples (at least 16) or a duration
    such as ``"20ms"``. For recordings, ``"auto"`` chooses it from the samples, along with `hop` and
    `lookahead` unless they are set. If unset, it is 256 samples, or more with a narrow `band`."""
    hop: Length | None = None
    """The step from one window to the next, as a number of input samples or a duration. If unset,
    it is half a window, or a tenth of a window with `ambient`."""
    band: Band | None = None
    """The range of frequencies in which modes are reported, as ``[low, high]`` in Hz. A narrow band
    also decimates the samples, which allows longer windows. If unset, all frequencies are
    analysed."""
    whiten: bool = False
    """Whether to divide the signal by its own running amplitude spectrum before fitting. This also
    suppresses steady lines, so that short bursts stand out. It adds eight window lengths of
    latency, and there are no rows for that long at each end of a stream and on each side of a
    gap."""
    false_alarm: Annotated[float, Field(gt=0, lt=1)] = 0.01
    """The probability, between 0 and 1, that a window of pure noise yields at least one mode. A
    lower value gives fewer false modes, and misses more weak ones."""
    max_modes: Count | None = None
    """The maximum number of modes to report for each window. The modes with the highest SNR are
    kept. If unset, all modes are reported."""
    max_missing: Annotated[float, Field(ge=0, le=0.5)] = MAX_MISSING
    """The largest fraction of a window that may be missing, from 0 to 0.5. Holes within this limit,
    of at most 256 samples each, are filled in before fitting, and a window that lacks more is
    skipped. With ``0``, no window spans a missing sample."""
    joint: bool = False
    """Whether all channels of a recording or a sender are fitted together as one stream. The
    channels then share each mode's frequency and damping, and each mode gets a shape: its complex
    amplitude in every channel. Otherwise each channel is a stream of its own."""
    ambient: bool = False
    """Whether the modes are driven by random forces, such as wind or traffic, so that their damping
    must be estimated from the signal's correlations. `window` is then the span that is averaged: a
    live stream must set it, and for a recording it defaults to the whole length. It cannot be
    combined with `whiten`, `lookahead`, `coincidence` or the method ``"pade"``."""
    baseline: Duration | None = None
    """How long to learn each stream's usual modes, as a duration such as ``"8min"``. After that
    time, a lasting change from those modes raises a shift event. If unset, no baseline is learnt
    and such changes are not reported."""
    burst: BurstSettings = BurstSettings()
    """The table of settings for bursts, which are events for short, strong signals. Bursts are
    reported even without this table."""
    coincidence: CoincidenceSettings | None = None
    """The table of settings for coincidences, which are bursts that several streams share. If
    unset, no coincidences are reported."""
    shift: ShiftSettings = ShiftSettings()
    """The table of thresholds for shifts, which are events for changes in a mode's frequency or
    damping. Without this table, a `baseline` uses the default thresholds."""
    pipe: PipeSettings | None = None
    """The table that describes a pipe in which to locate leaks. If unset, no leaks are reported."""
    method: Literal["search", "pade"] = "search"
    """How each window is fitted. ``"search"`` adds modes one spectral peak at a time, and switches
    to the Padé method where lines fill the spectrum. ``"pade"`` always starts from all poles of the
    whole window's Padé approximant, which is slower for long windows."""
    min_doublet_distance: Annotated[float, Field(strict=True, ge=0)] | None = None
    """The minimum distance from a mode's Padé pole to the nearest zero, in units of 1/n for an
    approximant with n poles. Noise gives poles with a zero close by, so a mode with a smaller
    distance is rejected. If unset, no threshold is applied to this distance."""
    max_instability: Annotated[float, Field(strict=True, ge=0, allow_inf_nan=True)] | None = None
    """The maximum distance that a mode's Padé pole may move when an eighth of the samples is
    removed, in units of 1/n for n poles; if unset, there is no limit. A mode whose pole moves
    further is rejected. With the method ``"pade"``, setting both this and `min_doublet_distance`
    makes these two tests decide in place of `false_alarm`."""
    lookahead: Annotated[int | str, PlainValidator(_lookahead)] | None = None
    """How long rows may be delayed while evidence for a faint track accumulates, as a number of
    input samples or a duration of at most 1024 hops. About 24 windows lets lines some 6 dB fainter
    be followed, but it cannot be combined with `joint` or `ambient`. If unset there is no
    lookahead, unless the window ``"auto"`` chooses one, which ``0`` prevents."""

    @property
    def watches_damping(self) -> bool:
        """Whether leaks are looked for in the damping of a pipe's harmonics."""
        return bool(self.pipe and self.pipe.head and self.pipe.diameter and self.baseline)

    @property
    def watches_fronts(self) -> bool:
        """Whether ruptures are looked for, as sudden falls of pressure at a pipe's sensors."""
        return bool(self.pipe and self.pipe.sensors)

    def is_sensor(self, name: str) -> bool:
        """Say whether the stream or channel `name` matches a pattern in the pipe's `sensors`."""
        return self.pipe is not None and self.pipe.place_of(name) is not None

    def for_stream(self, name: str) -> "Analysis":
        """Return the settings that apply to the stream with this name."""
        return self

    def check_live(self) -> None:
        """Raise `SettingsError` if a setting needs a whole recording, which a live stream lacks."""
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
            raise ValueError(
                "coincidences are made of bursts: enable [burst], or remove [coincidence]"
            )
        if self.ambient and (self.whiten or self.coincidence):
            other = "whiten" if self.whiten else "[coincidence]"
            raise ValueError(f"{other} is for bursts, which 'ambient' averages away: remove one")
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
            raise ValueError(
                "[pipe] needs a 'baseline', during which the pipe must have no leak, or else "
                "'sensors'"
            )
        if self.pipe and self.band and self.watches_damping:
            first, last = self.pipe.harmonic(0), self.pipe.harmonic(2)
            if not self.band[0] < first < last < self.band[1]:
                raise ValueError(
                    f"the pipe rings from {first:.3g} to {last:.3g} Hz: widen 'band' to include "
                    "these resonances, which are needed to find leaks"
                )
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
            raise ValueError("give the band's low edge first, and then a higher frequency")
        return band


def _describe(model: type[Settings], problem: Mapping[str, Any]) -> str:
    """Turn one of pydantic's validation errors into a message that names the key and the cure."""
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
    ):  # The value may contain a secret, so it is not quoted.
        return f"{key} is not valid: {cause}" if key else cause
    return f"{key} = {value} is not valid: {cause}" if key else cause


def _keys(annotation: Any, path: tuple[int | str, ...]) -> set[str]:
    """Return the valid keys of the table at `path`, following unions, lists and nested settings."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return set().union(*(_keys(member, path) for member in get_args(annotation)))
    for depth, step in enumerate(path, start=1):
        if step in annotation.model_fields:
            return _keys(annotation.model_fields[str(step)].annotation, path[depth:])
    return set(annotation.model_fields)
