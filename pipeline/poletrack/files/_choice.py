"""Which columns a user means by a name or an index."""

from poletrack.core import InputError
from poletrack.files._source import Request, Source, listing


def chosen_columns(source: Source, request: Request) -> list[int]:
    """A name wins over an index, and exact spelling over any other case and spacing."""
    if not request.channels:
        return list(range(len(source.labels)))
    exact: dict[str, list[int]] = {}
    loose: dict[str, dict[int, None]] = {}
    for column, label in enumerate(source.labels):
        exact.setdefault(label, []).append(column)
    for name, columns in (exact := source.groups | exact).items():
        loose.setdefault(loosely(name), {}).update(dict.fromkeys(columns))
    indices = {str(column): [column] for column in range(len(source.labels))}
    chosen: list[int] = []
    for name in request.channels:
        if not (found := exact.get(name) or loose.get(loosely(name)) or indices.get(name)):
            known = listing(
                label if label.isdecimal() else f"{index} or {label!r}"
                for index, label in enumerate(source.labels)
            )
            raise InputError(f"it has no channel {name!r}; give `channel` one of: {known}")
        chosen += found
    return list(dict.fromkeys(chosen))


def loosely(name: str) -> str:
    """Without what does not tell two names apart: case, spaces and the kind of brackets."""
    return "".join(name.casefold().split()).translate(str.maketrans("[]{}", "()()"))
