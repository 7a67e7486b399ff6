"""Finds which of a file's columns the user means by the channel names and indices given."""

from poletrack.core import InputError
from poletrack.files._source import Request, Source, listing


def chosen_columns(source: Source, request: Request) -> list[int]:
    """Return the indices of the columns that the request selects, or of all columns by default.

    An exact name is tried first, then a name that differs only in case, spaces or brackets, and
    last an index.
    """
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
            raise InputError(f"it has no channel {name!r}; set `channel` to one of: {known}")
        chosen += found
    return list(dict.fromkeys(chosen))


def loosely(name: str) -> str:
    """Normalise a name for comparison: fold its case, drop spaces and make all brackets round."""
    return "".join(name.casefold().split()).translate(str.maketrans("[]{}", "()()"))
