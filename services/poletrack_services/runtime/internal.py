"""The private protocol between the stages, which may change from one release to the next."""

import hashlib
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import msgpack
import numpy as np

import poletrack
from poletrack.client.protocol import Connection, wire
from poletrack.core.settings import Config
from poletrack.estimate import SOLVED_MODE, Batch, Solved
from poletrack.estimate.search import FAINT_PEAK
from poletrack_services.runtime.listener import local_address

_Record = TypeVar("_Record")

_SHARED = "_numba", "core", "pade", "estimate", "stream"
"""The library packages whose code cuts, solves and links the windows that stages exchange."""


def _release() -> str:
    """Return the package version plus a digest of the code that determines the stages' messages.

    The digest is needed because two checkouts can have the same version number and still differ in
    their messages or results.
    """
    try:
        version = metadata.version("poletrack")
    except metadata.PackageNotFoundError:
        version = "unreleased"
    library, digest = Path(poletrack.__file__).parent, hashlib.sha256()
    paths = [path for name in _SHARED for path in sorted((library / name).rglob("*.py"))]
    for path in [*paths, Path(__file__)]:
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{version}+{digest.hexdigest()[:12]}"


RELEASE = _release()

_ARRAY_TYPES = {"modes": SOLVED_MODE, "peaks": FAINT_PEAK} | {
    name: np.dtype(name) for name in ("|b1", "<i4", "<i8", "<f4", "<f8", "<c8", "<c16")
}
_ARRAY_NAMES = {dtype: name for name, dtype in _ARRAY_TYPES.items()}

_PACKER = msgpack.Packer()
"""A shared msgpack packer. Using a fresh buffer would take ten times as long as the packing."""


def check_release(message: wire.Message) -> None:
    """Raise a `Refusal` if the stage that sent `message` runs a different release."""
    if message.text("release") != RELEASE:
        raise wire.Refusal(
            "version",
            f"every stage must run the same release: the service has {RELEASE}, and this stage "
            f"{message.text('release'):.40}; install the service's version of poletrack for it",
        )


def connect_to_ingest(config: Config) -> Connection:
    """Connect to the ingest stage, which receives the samples, using the service's own key."""
    return Connection(local_address(config.ingest), "ingest", config.key, config.key)


def settings_digest(config: Config) -> str:
    """Return a hash of the analysis settings, to check that two stages use the same ones."""
    texts = [(glob, analysis.model_dump_json()) for glob, analysis in config.analyses]
    return hashlib.sha256(repr(texts).encode()).hexdigest()


def packed(record: Batch | Solved) -> list[Any]:
    """Return a batch of windows, or its results, as a list of fields that msgpack can serialise."""
    return [_packed_field(value) for value in vars(record).values()]


def _packed_field(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _ARRAY_NAMES[value.dtype], value.shape, value.tobytes()
    return value.item() if isinstance(value, np.generic) else value


def unpacked(record_type: type[_Record], fields: Any) -> _Record:
    """Rebuild a `record_type` from the list of its serialised `fields`, or raise a `Refusal`."""
    try:
        return record_type(*map(_unpacked_field, fields))
    except (LookupError, TypeError, ValueError) as error:
        raise wire.Refusal("malformed", f"not a {record_type.__name__}: {error!r:.200}") from None


def _unpacked_field(value: Any) -> Any:
    if type(value) in (int, float):
        return value
    dtype, shape, items = value
    # The bytearray makes the array writable, like those for which the kernels were compiled.
    return np.ndarray(shape, _ARRAY_TYPES[dtype], bytearray(items))


def encode_list(kind: str, entries: list[Any], **fields: Any) -> wire.Frames:
    """Encode many entries as one message, to share the cost of sending a message among them."""
    return wire.encode(kind, _PACKER.pack(entries), **fields)


def entries_of(message: wire.Message) -> list[Any]:
    """Return the entries of a message that `encode_list` made, or raise a `Refusal`."""
    with suppress(IndexError, ValueError, TypeError, OverflowError, msgpack.UnpackException):
        if type(entries := msgpack.unpackb(message.frames[0])) is list:
            return entries
    raise wire.Refusal("malformed", f"a {message.type!r:.40} message must hold a list")
