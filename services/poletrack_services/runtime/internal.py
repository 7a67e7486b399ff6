"""What the stages share in talking to each other. It may change from one release to the next."""

import dataclasses
import hashlib
from importlib import metadata
from typing import Any, TypeVar

import numpy as np

from poletrack import InputError
from poletrack.config import Config
from poletrack.protocol import Connection, wire
from poletrack.stream import SOLVED_MODE
from poletrack_services.runtime.listener import local_address

_Record = TypeVar("_Record")

try:
    RELEASE = metadata.version("poletrack")
except metadata.PackageNotFoundError:
    RELEASE = "unreleased"

_ARRAY_TYPES = {"modes": SOLVED_MODE} | {
    name: np.dtype(name) for name in ("|b1", "<i4", "<i8", "<f4", "<f8", "<c8", "<c16")
}


def check_release(message: wire.Message) -> None:
    if message.text("release") != RELEASE:
        raise wire.Refusal("version", f"every stage must run the same release, {RELEASE}")


def connect_to_ingest(config: Config) -> Connection:
    """Connect one of the service's own stages, which hold the service's key."""
    return Connection(local_address(config.ingest), "ingest", config.key, config.key)


def settings_digest(config: Config) -> str:
    """What ingest and publish must have in common."""
    texts = [(glob, analysis.model_dump_json()) for glob, analysis in config.analyses]
    return hashlib.sha256(repr(texts).encode()).hexdigest()


def encode_record(kind: str, record: Any, **fields: Any) -> wire.Frames:
    """A message that carries a `Batch` or a `Solved`, with each array as a raw frame."""
    scalars, arrays, frames = {}, [], []
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if isinstance(value, np.ndarray):
            arrays.append(
                (field.name, "modes" if value.dtype.names else value.dtype.str, value.shape)
            )
            frames.append(value.tobytes())
        else:
            scalars[field.name] = value.item() if isinstance(value, np.generic) else value
    return wire.encode(kind, *frames, scalars=scalars, arrays=arrays, **fields)


def decode_record(record_type: type[_Record], message: wire.Message) -> _Record:
    """The record in a message of `encode_record`."""
    try:
        values = dict(message.header["scalars"])
        if not all(isinstance(value, int | float) for value in values.values()):
            raise InputError("a field is not a number")
        for (name, dtype, shape), frame in zip(
            message.header["arrays"], message.frames, strict=True
        ):
            # Writable, like the arrays for which the kernels were compiled.
            values[name] = np.frombuffer(bytearray(frame), _ARRAY_TYPES[dtype]).reshape(shape)
        return record_type(**values)
    except (LookupError, TypeError, ValueError) as error:
        raise wire.Refusal("malformed", f"not a {record_type.__name__}: {error!r:.200}") from None
