"""Imports run one way, and the library leaves processes, sockets and printing to the services."""

import ast
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(folder).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in (ROOT / "pipeline", ROOT / "services")
    for path in sorted(folder.rglob("*.py"))
}
LIBRARY = [module for module in FILES if module.startswith("poletrack.")]
SERVICES = [module for module in FILES if module.startswith("poletrack_services")]

MAY_IMPORT = {
    "_numba": "",
    "core": "",
    "client": "core",
    "files": "core",
    "pade": "core _numba",
    "estimate": "core _numba pade",
    "stream": "core _numba estimate",
    "events": "core estimate stream",
    "report": "core _numba pade estimate events",
    "offline": "core estimate stream events files report",
    "_tracker": "core stream events",
    "_result": "core files report offline",
    "_run": "core files offline _tracker _result",
    "_precompile": "pade estimate stream _run",
}
NOT_IN_THE_LIBRARY = {"poletrack_services", "multiprocessing", "rich", "typer"}
ONLY_KNOWN_BY_THEIR_ATTRIBUTES = {"pandas", "xarray", "gwpy", "astropy"}
ONLY_IN = {
    "numba": "poletrack._numba",
    "llvmlite": "poletrack._numba",
    "subprocess": "poletrack._numba._helper",
    "zmq": "poletrack.client.protocol",
    "confluent_kafka": "poletrack.client.kafka",
    "socket": "poletrack.client.protocol",
}


@cache
def nodes(module):
    return list(ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))))


@cache
def imports(module):
    """Return every module that it imports, even inside a function or only for its types."""
    found = set()
    for node in nodes(module):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found


def part(module):
    return module.split(".")[1]


def test_every_part_has_its_place_in_the_order():
    assert {part(module) for module in LIBRARY} == set(MAY_IMPORT)
    TopologicalSorter({name: lower.split() for name, lower in MAY_IMPORT.items()}).prepare()


@pytest.mark.parametrize("name", MAY_IMPORT)
def test_a_part_imports_only_those_below_it(name):
    used = {other for module in LIBRARY if part(module) == name for other in imports(module)}
    assert "poletrack" not in used
    assert {part(x) for x in used if x in LIBRARY} <= {name, *MAY_IMPORT[name].split()}


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: imports(module) & set(FILES) for module in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES) > 200


def test_a_private_module_is_imported_only_within_its_package():
    def is_hidden_from(module, other):
        package, is_private, _ = other.rpartition("._")
        return is_private and not f"{module}.".startswith(f"{package}.")

    pairs = [(module, other) for module in FILES for other in imports(module) if other in FILES]
    assert len(pairs) > 500
    assert [pair for pair in pairs if is_hidden_from(*pair)] == []


def test_outside_libraries_stay_where_they_belong():
    used = {(module, other.split(".")[0]) for module in LIBRARY for other in imports(module)}
    assert {name for _, name in used} & (
        NOT_IN_THE_LIBRARY | ONLY_KNOWN_BY_THEIR_ATTRIBUTES
    ) == set()
    assert [pair for pair in used if not pair[0].startswith(ONLY_IN.get(pair[1], ""))] == []
    assert not any(name.startswith("numba") for module in SERVICES for name in imports(module))


def test_no_two_classes_have_one_name():
    classes = (node for module in FILES for node in nodes(module) if isinstance(node, ast.ClassDef))
    counts = Counter(node.name for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []
