"""Imports run one way, and the library leaves processes, sockets and printing to the services."""

import ast
from pathlib import Path

import pytest

LIBRARY = Path(__file__).parents[1] / "pipeline" / "poletrack"
LAYERS = {"pade": 1, "modes": 2, "stream": 3, "client": 4, "files": 4, "plots": 4}
MODULES = sorted(set(LIBRARY.rglob("*.py")) - {LIBRARY / "__init__.py"})
NOT_IN_THE_LIBRARY = {"poletrack_services", "multiprocessing", "subprocess", "rich", "typer"}


def imports(path):
    """Every name that a module imports, at any depth, split at its dots."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def may_import(package, name):
    if name[0] != "poletrack":
        is_socket = name[0] in ("zmq", "socket")
        return name[0] not in NOT_IN_THE_LIBRARY and (package == "client" or not is_socket)
    if name[1:] and name[1] in LAYERS:
        return name[1] == package or LAYERS[name[1]] < LAYERS.get(package, 0)
    return bool(name[1:]) and name[1].startswith("_")


@pytest.mark.parametrize("package", [*LAYERS, "shared"])
def test_imports_run_one_way(package):
    folder = LIBRARY / package
    paths = [
        p
        for p in MODULES
        if (p.is_relative_to(folder) if package in LAYERS else p.parent == LIBRARY)
    ]
    assert paths
    wrong = [
        f"{path.name} imports {'.'.join(name)}"
        for path in paths
        for name in imports(path)
        if not may_import(package, name)
    ]
    assert wrong == []


def test_every_package_has_a_layer():
    assert {path.parent.name for path in LIBRARY.glob("*/__init__.py")} == set(LAYERS)
