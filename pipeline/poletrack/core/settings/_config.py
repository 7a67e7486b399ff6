"""The complete config, read from a TOML file and overridden by keywords or flags."""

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
    """Return `url` if it is a valid address for notifications, and otherwise raise `ValueError`.

    The error message never quotes the address, which may contain a password or a token.
    """
    with suppress(ValueError):
        scheme, _, rest = url.partition("://")
        if scheme.lower() not in ("http", "https"):
            if re.fullmatch("[a-zA-Z][a-zA-Z0-9+.-]*", scheme) and "://" in url:
                return url  # Apprise validates addresses of any other scheme.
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
    """The keys that all sources share. A source is a stream that the service fetches by itself."""

    stream: Annotated[str, AfterValidator(check_stream_name)]
    """The name of the stream, of 1 to 200 printable characters. No two sources may have the same
    name."""
    rate: Rate
    """The sample rate, in Hz."""
    dtype: SampleType = "float32"
    """The type of each sample: ``"int16"``, ``"int32"``, ``"float32"``, ``"float64"``,
    ``"complex64"`` or ``"complex128"``. Binary samples are little-endian."""
    backlog: Duration = 10.0
    """How much signal to buffer while the service cannot keep up, as a duration such as ``"1min"``.
    Beyond that, the oldest samples are dropped, and reported as a gap with the reason
    ``"overload"``."""
    dates: bool = False
    """Whether the stream's times are dates, in Unix time. The clock is then set from the ``"time"``
    field of a JSON payload, or else from the arrival of the first message. Otherwise the first
    sample received is at time 0."""

    @property
    def is_fleet(self) -> bool:
        """Whether this source yields many streams, as an MQTT topic with wildcards does.

        The streams are then named ``STREAM/SUFFIX``, where STREAM is the setting `stream`.
        """
        return False


class GnuRadioSource(SourceSettings):
    """Each ``[[gnuradio]]`` table reads a stream from a ZeroMQ sink of a GNU Radio flowgraph."""

    address: Address
    """The address that the flowgraph's sink binds, as ``"tcp://HOST:PORT"`` or ``"ipc://PATH"``."""
    socket: Literal["pub", "push"] = "pub"
    """The kind of sink: ``"pub"`` for a ZMQ PUB Sink, or ``"push"`` for a ZMQ PUSH Sink."""
    tags: bool
    """Whether the sink's Pass Tags option is on. Turn that option on if you can, because it adds a
    sample index to each message, which reveals lost samples."""
    key: str = ""
    """The Filter Key of a PUB sink. Leave it unset if the sink has no key."""


class Login(Settings):
    """The keys for logging in to an MQTT broker, in ``[[mqtt]]`` and ``[[notify]]`` tables."""

    username: str | None = None
    """The user name for the MQTT broker. If unset, the connection is anonymous."""
    password_file: Path | None = None
    """The path of a file whose text is the password for `username`. If unset, no password is
    sent."""
    tls: bool = False
    """Whether to connect to the MQTT broker with TLS. The broker's certificate is checked against
    the system's certificate authorities, unless `ca_file` is set."""
    ca_file: Path | None = None
    """The path of a file with the certificate authority that signed the MQTT broker's certificate.
    Setting it also turns on TLS. If unset, `tls` uses the system's authorities."""


class MqttSource(SourceSettings, Login):
    """Each ``[[mqtt]]`` table reads samples from a topic on an MQTT broker.

    If the topic has wildcards, each matching topic becomes a stream of its own.
    """

    broker: HostPort
    """The address of the MQTT broker, as ``"HOST:PORT"``."""
    topic: Annotated[str, AfterValidator(_check_filter)]
    """The topic to subscribe to, which may contain the wildcards ``+`` and ``#``. With wildcards,
    each matching topic is a separate stream, whose name is `stream`, a slash and the levels that
    matched. For example, the stream ``"pump"`` with the topic ``"plant/+/pressure"`` gives
    ``"pump/7"`` for ``"plant/7/pressure"``."""
    payload: Literal["json", "raw", "indexed"] = "json"
    """The format of each message. ``"json"`` is an object such as
    ``{"index": 0, "samples": [0.1, 0.2]}``, a bare list or a single number. ``"raw"`` is binary
    samples of the type `dtype`, and ``"indexed"`` puts the first sample's index before them, as a
    little-endian uint64."""
    client_id: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The MQTT client identifier, which names the session on the broker. Set it only if the broker
    requires a particular identifier. If unset, a random identifier is generated and kept across
    restarts."""

    @property
    def is_fleet(self) -> bool:
        return "+" in self.topic or "#" in self.topic

    def stream_at(self, topic: str) -> str | None:
        """Return the name of the stream for a message on `topic`, or None if it does not match."""
        wanted, levels, name = self.topic.split("/"), topic.split("/"), [self.stream]
        if wanted[0] == "$share":  # A shared subscription is $share/GROUP/TOPIC.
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
    """Each ``[[notify]]`` table names one destination for alarms.

    The destination is a webhook, a service that Apprise supports, or an MQTT topic. Give either
    `url` or `url_file`, or else both `broker` and `topic`.
    """

    url: Annotated[Annotated[str, AfterValidator(_check_url)] | None, Field(repr=False)] = None
    """The address that receives each event. An ``http://`` or ``https://`` address is a webhook,
    which gets a POST of JSON and may include ``user:password@``. Any other address, such as
    ``"discord://..."``, gets the event in words through Apprise, which needs the extra
    ``poletrack[notify]``."""
    broker: HostPort | None = None
    """The address of an MQTT broker to publish events to, as ``"HOST:PORT"``. It needs `topic`, and
    is used in place of `url`."""
    topic: Topic | None = None
    """The MQTT topic on which each event is published, as JSON with QoS 1. It needs `broker`, and
    may not contain wildcards."""
    kinds: tuple[str, ...] = KINDS[1:]
    """The kinds of event to send, as a list chosen from ``"burst"``, ``"coincidence"``,
    ``"shift"``, ``"leak"``, ``"silent"`` and ``"resumed"``."""
    url_file: Path | None = None
    """The path of a file that contains the address, in place of `url`. Use it to keep a password or
    a token out of the config."""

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
            raise ValueError(
                "the login settings apply only to an MQTT 'broker': put a webhook's user name and "
                "password in its 'url'"
            )
        if unknown := set(self.kinds) - set(KINDS):
            raise ValueError(f"{min(unknown)!r} is not a kind of event: use {', '.join(KINDS)}")
        return self


class KafkaDevices(Settings):
    """Each ``[[kafka.devices]]`` table describes devices that write JSON samples to Kafka.

    Their records do not state a sample rate or type, so the table supplies them.
    """

    match: str
    """A glob pattern, such as ``"meter-*"``, on the key of the Kafka records, which is the stream's
    name. The first table that matches a stream applies to it."""
    rate: Rate
    """The sample rate of these devices, in Hz."""
    dtype: SampleType = "float32"
    """The type of each sample: ``"int16"``, ``"int32"``, ``"float32"``, ``"float64"``,
    ``"complex64"`` or ``"complex128"``. With a complex type, each sample is written as
    ``[re, im]``."""
    dates: bool = False
    """Whether the streams' times are dates, in Unix time. The clock is then set from the payload's
    ``"time"`` field, or else from the time stamp of the first record. Otherwise the first sample
    received is at time 0."""


class KafkaSettings(Settings):
    """The ``[kafka]`` table makes ``poletrack run`` a member of a Kafka consumer group.

    The members share the streams between them, and take over the streams of a member that fails.
    """

    address: Annotated[str, AfterValidator(_check_kafka_address)]
    """The brokers and the prefix of the topics' names, as ``"kafka://HOST:PORT,HOST:PORT/PREFIX"``.
    The prefix is also the name of the consumer group."""
    options: dict[str, Any] = Field(default_factory=dict, repr=False)
    """A table of librdkafka properties, such as those for TLS and SASL. They override any
    properties in the file that the environment variable ``POLETRACK_KAFKA_OPTIONS`` names. The few
    properties that poletrack must control to avoid losing data are refused."""
    partitions: Annotated[int, Field(ge=1, le=100_000, strict=True)] = DEFAULT_PARTITIONS
    """The number of partitions of the topics that a member creates, which is also the largest
    number of members that can share the work. It has no effect once the topic of samples exists."""
    save_every: Duration = 30.0
    """The longest time for which a stream's state may go unsaved, as a duration such as ``"5min"``.
    After a crash, up to this much work is repeated. A longer time writes less data to Kafka."""
    devices: tuple[KafkaDevices, ...] = ()
    """A list of ``[[kafka.devices]]`` tables, for devices that write JSON instead of using
    poletrack's sender. If unset, only records in poletrack's wire format are accepted."""

    def devices_for(self, name: str) -> KafkaDevices | None:
        return next((one for one in self.devices if fnmatchcase(name, one.match)), None)


class Config(Analysis):
    """The top level of the config file: the analysis settings, and the settings of the service.

    The same file serves ``poletrack run``, ``poletrack analyze`` and `track`. Each uses the keys
    that apply to it.
    """

    workers: Annotated[int, Field(ge=0, le=1024, strict=True)] | None = None
    """The number of processes or threads that fit windows, up to 1024. If unset, ``poletrack run``
    starts one fewer than the number of cores (at least one), and recordings use one. With ``0``,
    the service starts none and waits for ``poletrack worker`` processes to connect."""
    scheduler: str | None = None
    """The address of a Dask scheduler on which to analyse recordings, as ``"tcp://HOST:PORT"``. It
    needs the extra ``poletrack[dask]``, and the service ignores it. If unset, recordings are
    analysed on this machine."""

    ingest: Address = DEFAULT_INGEST
    """The address at which senders and workers connect to the service, as ``"tcp://HOST:PORT"`` or
    ``"ipc://PATH"``, where the port ``*`` picks a free port. If unset, it is read from the
    environment variable ``POLETRACK_INGEST``. Without that, the default is used, or a free port if
    the default is taken."""
    publish: Address = DEFAULT_PUBLISH
    """The address at which subscribers and status requests connect to the service, in the same form
    as `ingest`. If unset, it is read from the environment variable ``POLETRACK_PUBLISH``. Without
    that, the default is used, or a free port if the default is taken."""
    metrics: HostPort = "127.0.0.1:7552"
    """The address at which ``/metrics`` and ``/health`` are served, as ``"HOST:PORT"``; this is
    plain HTTP, even with a `key`. If unset, it is read from the environment variable
    ``POLETRACK_METRICS``. Without that, the default is used, or a free port if the default is
    taken."""

    archive: Path = Path("poletrack.sqlite")
    """The path of the SQLite file in which the service stores its results and the state of its
    streams. It must be on a local disk. A relative path starts from the working folder."""
    retain_age: Duration | None = None
    """How long messages are kept in the archive, as a duration such as ``"30d"``. If unset, no
    message is removed because of its age."""
    retain_size: Annotated[ByteSize, Field(ge=1_000_000)] | None = None
    """The maximum total size of the archive's files, such as ``"10GB"``, and at least 1 MB. The
    oldest messages are removed to stay within it. If unset, there is no limit."""

    lease: Duration = 5.0
    """How long a worker may take over one job before the job is given to another worker, as a
    duration. The limit grows in proportion for windows of more than 2048 samples."""
    abandon_after: Duration = 30.0
    """How long a sender may stay disconnected before its stream is ended as incomplete, as a
    duration. It is also the minimum time without samples after which a connected sender's stream is
    reported as silent."""
    max_streams: Annotated[int, Field(ge=1, strict=True)] = 10_000
    """The maximum number of streams that may be open at once. Further streams are refused. With
    Kafka, it limits the number of stream names in each partition."""

    log_level: Literal["info", "warning", "error"] = "info"
    """The least severe kind of message that the service logs: ``"info"``, ``"warning"`` or
    ``"error"``."""

    key: Path | None = None
    """The path of the service's secret key file, as made by ``poletrack keys``. Together with
    `clients`, it encrypts the connections to `ingest` and `publish` and admits only known clients.
    If unset, the service listens only on addresses local to this machine, unless `insecure` is
    set."""
    clients: Path | None = None
    """The path of the folder of public keys that the service admits, which must be set together
    with `key`. A key in the folder itself may do everything. A key in the subfolder ``send``,
    ``subscribe``, ``solve`` or ``acknowledge`` has only that role."""
    insecure: bool = False
    """Whether the service may listen on addresses that other machines can reach without having a
    `key`. Anyone who can connect can then send, read and acknowledge, so use it only on a network
    that you trust."""

    gnuradio: tuple[GnuRadioSource, ...] = ()
    """A list of ``[[gnuradio]]`` tables, each of which makes the service read a stream from a GNU
    Radio flowgraph. It cannot be combined with `kafka`."""
    mqtt: tuple[MqttSource, ...] = ()
    """A list of ``[[mqtt]]`` tables, each of which makes the service read samples from an MQTT
    topic. It needs the extra ``poletrack[mqtt]``, and cannot be combined with `kafka`."""
    notify: tuple[Notify, ...] = ()
    """A list of ``[[notify]]`` tables, each of which names a destination for alarms. If unset,
    alarms are still logged and published, but no notifications are sent."""

    streams: tuple[dict[str, Any], ...] = ()
    """A list of ``[[streams]]`` tables, which override analysis settings for particular streams.
    Each has `match`, a glob pattern on the stream's name such as ``"north-*"``, and any analysis
    keys. The first table that matches overrides the top level and the flags, and a nested table
    such as `burst` is overridden key by key."""

    kafka: KafkaSettings | None = None
    """The table that makes ``poletrack run`` a member of a Kafka consumer group, so that several
    machines can share the streams. It needs the extra ``poletrack[kafka]``. If unset, the service
    runs on its own, with an SQLite archive."""

    @cached_property
    def analyses(self) -> list[tuple[str, Analysis]]:
        """The pairs of a glob on stream names and its analysis settings, in order of priority.

        The last pair has the glob ``*`` and the top-level settings.
        """
        top = self.model_dump(include=set(Analysis.model_fields))
        return [*(_of_streams(top, table) for table in self.streams), ("*", Analysis(**top))]

    @property
    def analysis(self) -> Analysis:
        """The analysis settings for a stream that no [[streams]] table matches."""
        return self.analyses[-1][1]

    def for_stream(self, name: str) -> Analysis:
        return next(analysis for glob, analysis in self.analyses if fnmatchcase(name, glob))

    @property
    def joint_globs(self) -> list[list[Any]]:
        """Pairs of a glob on stream names and the value of `joint` for the streams that match.

        `joint` means that a stream's channels are fitted together. The first match applies. The
        list is empty if no stream uses `joint`.
        """
        return [[glob, one.joint] for glob, one in self.analyses] if "joint" in self.in_use else []

    def check_live(self) -> None:
        for _, analysis in self.analyses:
            analysis.check_live()

    @property
    def in_use(self) -> set[str]:
        """The names of the analysis settings that have a true or non-zero value for any stream."""
        return {key for _, analysis in self.analyses for key, value in analysis if value}

    @property
    def sources(self) -> tuple[GnuRadioSource | MqttSource, ...]:
        return self.gnuradio + self.mqtt

    @property
    def spools(self) -> Path:
        """The folder in which MQTT sources store received samples, to replay them if needed."""
        return Path(f"{self.archive}-mqtt")

    def check_exposure(self, setting: str) -> None:
        """Raise `SettingsError` if the address in `setting` is open to other machines without keys.

        The setting `insecure` turns this check off.
        """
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
                "forward those sources to the Kafka topic that carries the samples"
            )
        names = [source.stream for source in self.sources]
        if twice := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two sources feed the stream {min(twice)!r}: rename one")
        globs = [glob for glob, _ in self.analyses[:-1]]
        if twice := {glob for glob in globs if globs.count(glob) > 1}:
            raise ValueError(f"two [[streams]] match {min(twice)!r}: merge them into one table")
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
    """Return `values` updated with `given`. A table that both contain is merged key by key."""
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
