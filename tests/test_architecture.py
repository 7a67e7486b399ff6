"""Imports run one way, and the library leaves processes, sockets and printing to the services."""

import ast
from pathlib import Path

import pytest

LIBRARY = Path(__file__).parents[1] / "pipeline" / "poletrack"
SERVICES = Path(__file__).parents[1] / "services" / "poletrack_services"
LAYERS = [
    {"_errors", "_kernel_cache", "_limits", "_snapshot", "tables"},
    {"_jit"},
    {"_lanes", "_output", "_quantities", "_simd"},
    {"_samples", "_settings"},
    {"_signal", "pade", "protocol"},
    {"client", "config", "modes"},
    {"ambient", "joint"},
    {"bursts"},
    {"stream"},
    {"events", "files", "plots"},
    {"offline"},
    {"_result"},
    {"_run"},
]
LAYER = {name: number for number, names in enumerate(LAYERS) for name in names}
NOT_IN_THE_LIBRARY = {"poletrack_services", "multiprocessing", "subprocess", "rich", "typer"}
ONLY_KNOWN_BY_THEIR_ATTRIBUTES = {"pandas", "xarray", "gwpy", "astropy"}


def imports(root):
    """Each module under `root`, with every name that it imports, split at its dots."""
    for path in sorted(root.rglob("*.py")) if root.is_dir() else [root.with_suffix(".py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path.name, [*node.module.split("."), a.name]) for a in node.names)


def may_import(part, name):
    if name[0] in ("zmq", "socket"):
        return part == "protocol"
    if name[0] != "poletrack":
        return name[0] not in NOT_IN_THE_LIBRARY | ONLY_KNOWN_BY_THEIR_ATTRIBUTES
    is_by_its_init = not (name[2:] and name[2].startswith("_"))
    return name[1] == part or (LAYER[name[1]] < LAYER[part] and is_by_its_init)


@pytest.mark.parametrize("part", sorted(LAYER))
def test_imports_run_one_way(part):
    assert [found for found in imports(LIBRARY / part) if not may_import(part, found[1])] == []


def test_every_part_has_a_layer():
    parts = [path.parent for path in LIBRARY.glob("*/__init__.py")] + list(LIBRARY.glob("*.py"))
    assert {path.stem for path in parts} == {*LAYER, "__init__"}


def test_the_services_import_nothing_private():
    ours = [found for found in imports(SERVICES) if found[1][0] == "poletrack"]
    assert len(ours) > 50
    assert [found for found in ours if any(part.startswith("_") for part in found[1])] == []
