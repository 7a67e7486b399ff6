"""A partition's answers to ``status`` and ``acknowledge`` requests."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import msgpack

from poletrack.client.kafka import MAX_DATA_BYTES
from poletrack.client.protocol import wire
from poletrack.core.settings import Config
from poletrack_services.kafka.outlet import Outlet
from poletrack_services.kafka.resident import Resident


def answer_status(
    question: str, residents: Iterable[Resident], outlet: Outlet, config: Config
) -> None:
    """Answer a ``status`` request, split into as many records as the size limit requires.

    A request that an earlier owner of the partition has already processed is not answered again.
    """
    if outlet.is_replay:
        return
    parts: list[list[bytes]] = [[]]
    size = 0
    for entry in (msgpack.packb(entry) for one in residents for entry in one.status()):
        if (size := size + len(entry)) > MAX_DATA_BYTES:
            parts, size = [*parts, []], len(entry)
        parts[-1].append(entry)
    for number, entries in enumerate(parts):
        frame = msgpack.Packer().pack_array_header(len(entries)) + b"".join(entries)
        is_last = number == len(parts) - 1
        outlet.answer(
            question, "status", frame, part=number, last=is_last, joint=config.joint_globs
        )


@contextmanager
def refusing(question: str, outlet: Outlet) -> Iterator[None]:
    """Catch a `Refusal` in the block, and send it as the answer to the request `question`."""
    try:
        yield
    except wire.Refusal as refusal:
        fields = {"code": refusal.code, "message": str(refusal)}
        outlet.answer(question, "refused", part=0, last=True, **fields)
