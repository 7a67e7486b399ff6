"""Every setting, from a TOML file and from keywords or flags of the same names."""

import codecs
import os
import re
import tomllib
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, ByteSize, Field, model_validator

from poletrack.core import (
    DEFAULT_INGEST,
    DEFAULT_PARTITIONS,
    DEFAULT_PUBLISH,
    SettingsError,
    check_address,
    check_stream_name,
    is_loopback,
    split_host_port,
    split_kafka_address,
)
from poletrack.core.settings._analysis import Analysis, Duration, Settings
from poletrack.core.tables import KINDS

MAX_CONFIG_BYTES = 4 << 20


def _check_host_port(text: str) -> str:
    if "@" in text:
        raise ValueError("give HOST:PORT alone, and any login as 'username' and 'password_file'")
    split_host_port(text)
    return text


def _check_url(url: str) -> str:
    """The message never quotes the address, which may hold a password or a token."""
    with suppress(ValueError):
        scheme, _, rest = url.partition("://")
        if scheme.lower() not in ("http", "https"):
            if re.fullmatch("[a-zA-Z][a-zA-Z0-9+.-]*", scheme) and "://" in url:
                return url  # It is for Apprise to judge.
        elif (parts := urlsplit(url)).hostname and parts.port != 0 and re.fullmatch("[!-~]+", rest):
            return url
    raise ValueError("give an address such as 'https://example.org/hook', or one of Apprise's")


def _check_filter(topic: str) -> str:
    *levels, last = topic.split("/")
    plain = [level for level in levels if level != "+"] + [last] * (last not in ("+", "#"))
    if not topic or any(mark in level for level in plain for mark in "+#\0"):
        raise ValueError("give a topic. A '+' may stand for a whole level, and a '#' for the rest")
    return topic


def _check_kafka_address(address: str) -> str:
    split_kafka_address(address)
    return address


Rate = Annotated[float, Field(gt=0, strict=True)]
SampleType = Literal["int16", "int32", "float32", "float64", "complex64", "complex128"]
Topic = Annotated[str, Field(pattern=r"^[^#+\x00]+$")]
Address = Annotated[str, AfterValidator(check_address)]
HostPort = Annotated[str, AfterValidator(_check_host_port)]


class SourceSettings(Settings):
    """A stream that the service fetches by itself."""

    stream: Annotated[str, AfterValidator(check_stream_name)]
    rate: Rate
    dtype: SampleType = "float32"
    backlog: Duration = 10.0
    dates: bool = False

    @property
    def is_fleet(self) -> bool:
        """Whether it stands for many streams, whose names begin with its own and a slash."""
        return False


class GnuRadioSource(SourceSettings):
    """A ZeroMQ PUB or PUSH sink of a GNU Radio flowgraph."""

    address: Address
    socket: Literal["pub", "push"] = "pub"
    tags: bool
    key: str = ""


class Login(Settings):
    """How to get into an MQTT broker."""

    username: str | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None


class MqttSource(SourceSettings, Login):
    """A topic on an MQTT broker. With wildcards, each topic that matches is a stream."""

    broker: HostPort
    topic: Annotated[str, AfterValidator(_check_filter)]
    payload: Literal["json", "raw", "indexed"] = "json"
    client_id: Annotated[str, Field(min_length=1, max_length=200)] | None = None

    @property
    def is_fleet(self) -> bool:
        return "+" in self.topic or "#" in self.topic

    def stream_at(self, topic: str) -> str | None:
        """Return the name of the stream that a message of this topic belongs to, if any."""
        wanted, levels, name = self.topic.split("/"), topic.split("/"), [self.stream]
        if wanted[0] == "$share":  # The broker shares these messages out in a group of clients.
            wanted = wanted[2:]
        if wanted[-1:] == ["#"]:
            wanted = wanted[:-1] + ["+"] * (len(levels) - len(wanted) + 1)
        if len(wanted) != len(levels):
            return None
        for pattern, level in zip(wanted, levels, strict=True):
            if pattern not in ("+", level):
                return None
            name += [level] * (pattern == "+")
        return "/".join(name)


class Notify(Login):
    """Where alarms are sent: to a webhook, a service that Apprise knows, or an MQTT topic."""

    url: Annotated[Annotated[str, AfterValidator(_check_url)] | None, Field(repr=False)] = None
    broker: HostPort | None = None
    topic: Topic | None = None
    kinds: tuple[str, ...] = KINDS[1:]
    url_file: Path | None = None

    def address(self) -> str | None:
        """Return the `url`, or the text of the `url_file`."""
        try:
            return _check_url(self.url_file.read_text().strip()) if self.url_file else self.url
        except OSError as error:
            raise SettingsError(
                f"cannot read the 'url_file' of a [[notify]]: {error.strerror}"
            ) from None
        except ValueError:
            raise SettingsError(
                f"{self.url_file} must hold one address, and nothing else"
            ) from None

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        targets = [one for one in (self.url, self.url_file, self.broker) if one is not None]
        if len(targets) != 1 or (self.broker is None) != (not self.topic):
            raise ValueError("give either 'url' or 'url_file', or else 'broker' and 'topic'")
        if not self.broker and self.model_fields_set & set(Login.model_fields):
            raise ValueError("the login's keys are for a broker: put a webhook's in its 'url'")
        if unknown := set(self.kinds) - set(KINDS):
            raise ValueError(f"{min(unknown)!r} is no kind of event: they are {', '.join(KINDS)}")
        return self


class KafkaDevices(Settings):
    """The streams whose names match a glob, and whose devices write JSON to Kafka."""

    match: str
    rate: Rate
    dtype: SampleType = "float32"
    dates: bool = False


class KafkaSettings(Settings):
    """The Kafka cluster in whose consumer group `poletrack run` is a member."""

    address: Annotated[str, AfterValidator(_check_kafka_address)]
    options: dict[str, Any] = Field(default_factory=dict, repr=False)
    partitions: Annotated[int, Field(ge=1, le=100_000, strict=True)] = DEFAULT_PARTITIONS
    save_every: Duration = 30.0
    devices: tuple[KafkaDevices, ...] = ()

    def devices_for(self, name: str) -> KafkaDevices | None:
        return next((one for one in self.devices if fnmatchcase(name, one.match)), None)


class Config(Analysis):
    """Every setting. One file serves `run` and `analyze`; each takes the keys that it needs."""

    workers: Annotated[int, Field(ge=0, le=1024, strict=True)] | None = None
    scheduler: str | None = None

    ingest: Address = DEFAULT_INGEST
    publish: Address = DEFAULT_PUBLISH
    metrics: HostPort = "127.0.0.1:7552"

    archive: Path = Path("poletrack.sqlite")
    retain_age: Duration | None = None
    retain_size: Annotated[ByteSize, Field(ge=1_000_000)] | None = None

    lease: Duration = 5.0
    abandon_after: Duration = 30.0
    max_streams: Annotated[int, Field(ge=1, strict=True)] = 10_000

    log_level: Literal["info", "warning", "error"] = "info"

    key: Path | None = None
    clients: Path | None = None
    insecure: bool = False

    gnuradio: tuple[GnuRadioSource, ...] = ()
    mqtt: tuple[MqttSource, ...] = ()
    notify: tuple[Notify, ...] = ()

    streams: tuple[dict[str, Any], ...] = ()

    kafka: KafkaSettings | None = None

    @cached_property
    def analyses(self) -> list[tuple[str, Analysis]]:
        """The settings that decide the rows and events, each after the glob of its streams."""
        top = self.model_dump(include=set(Analysis.model_fields))
        return [*(_of_streams(top, table) for table in self.streams), ("*", Analysis(**top))]

    @property
    def analysis(self) -> Analysis:
        """Those of a stream that no [[streams]] matches."""
        return self.analyses[-1][1]

    def for_stream(self, name: str) -> Analysis:
        return next(analysis for glob, analysis in self.analyses if fnmatchcase(name, glob))

    @property
    def joint_globs(self) -> list[list[Any]]:
        """Pairs of a glob and a flag. The first to match a name says if that stream is joint."""
        return [[glob, one.joint] for glob, one in self.analyses] if "joint" in self.in_use else []

    def check_live(self) -> None:
        for _, analysis in self.analyses:
            analysis.check_live()

    @property
    def in_use(self) -> set[str]:
        """The settings that are on for some stream."""
        return {key for _, analysis in self.analyses for key, value in analysis if value}

    @property
    def sources(self) -> tuple[GnuRadioSource | MqttSource, ...]:
        return self.gnuradio + self.mqtt

    @property
    def spools(self) -> Path:
        """The folder in which MQTT sources keep the samples that may have to be sent again."""
        return Path(f"{self.archive}-mqtt")

    def check_exposure(self, setting: str) -> None:
        """Refuse to listen beyond this machine without keys, unless the user insists."""
        address: str = getattr(self, setting)
        if self.key or self.insecure or address.startswith("ipc://"):
            return
        if not is_loopback(split_host_port(address.removeprefix("tcp://"))[0]):
            raise SettingsError(
                f"{setting} on {address} would be open to other machines: set 'key' and 'clients'"
                " (see `poletrack keys --help`), or set `insecure=True` on a network that you trust"
            )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.key is None) != (self.clients is None):
            raise ValueError(
                "'key' and 'clients' go together: the service's secret key, and the folder of"
                " the public keys that it admits"
            )
        if self.ingest == self.publish and not self.ingest.endswith(("*", ":0")):
            raise ValueError(f"'ingest' and 'publish' are both {self.ingest}: change one")
        if self.kafka and self.sources:
            raise ValueError(
                "a member of a Kafka group reads only Kafka: remove [[mqtt]] and [[gnuradio]], and "
                "bridge those sources into the topic of samples"
            )
        names = [source.stream for source in self.sources]
        if twice := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two sources feed the stream {min(twice)!r}: rename one")
        globs = [glob for glob, _ in self.analyses[:-1]]
        if twice := {glob for glob in globs if globs.count(glob) > 1}:
            raise ValueError(f"two [[streams]] match {min(twice)!r}: join them")
        return self


def _of_streams(top: dict[str, Any], table: dict[str, Any]) -> tuple[str, Analysis]:
    own = {key.replace("-", "_"): value for key, value in table.items()}
    if not isinstance(glob := own.pop("match", None), str):
        raise ValueError("each [[streams]] needs 'match': a stream's name, or a glob like 'pipe-*'")
    try:
        return glob, Analysis.checked(_overridden(top, own))
    except SettingsError as error:
        raise ValueError(f"in the [[streams]] that match {glob!r}: {error}") from None


def _overridden(values: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """A table is overridden key by key."""
    tables = (name for name in given if all(type(x.get(name)) is dict for x in (values, given)))
    return values | given | {name: values[name] | given[name] for name in tables}


def load_config(path: str | os.PathLike[str] | None, /, **settings: Any) -> Config:
    """Read the file at `path`, if any, and override it with the `settings` that are not None."""
    if not isinstance(path, str | os.PathLike | None):
        raise SettingsError("`config` is the path of a TOML file: give other settings as keywords")
    values = {} if path is None else _read(Path(path))
    given = {name: value for name, value in settings.items() if value is not None}
    return Config.checked(_overridden(values, given))


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read the config {path}: {error.strerror}") from None
    if len(data) > MAX_CONFIG_BYTES:
        raise SettingsError(f"{path} is too large to be a config: give a TOML file")
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        table = tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError:
        raise SettingsError(f"the config {path} is not UTF-8 text: save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"the config {path} is not valid TOML: {error}") from None

    # A key may be spelt like its flag: false-alarm for false_alarm.
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        twice = next(key for key in table if "-" in key and key.replace("-", "_") in table)
        raise SettingsError(f"the config {path} sets {twice!r} twice, with - and with _: keep one")
    return values
