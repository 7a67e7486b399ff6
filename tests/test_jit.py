"""Kernels are announced once, cached, and renewed, wherever the package is installed."""

import inspect
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from llvmlite.binding import get_host_cpu_features

import poletrack
from poletrack._numba import kernel, lean_kernel

CALLER = """
from callee import value
from poletrack._numba import kernel, on_first_compilation

@kernel
def twice():
    return 2 * value()

with on_first_compilation(lambda: print("compiling")):
    print(twice())
"""
CALLEE = "from poletrack._numba import kernel\n@kernel\ndef value():\n    return {}\n"


@pytest.mark.parametrize("home", ["home", "caller.py/not a folder"])
def test_a_kernel_is_cached_until_it_is_damaged_or_a_callee_changes(tmp_path, home):
    (tmp_path / "caller.py").write_text(CALLER)
    places = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": tmp_path / home, "TMPDIR": tmp_path}

    def run():
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return subprocess.check_output(command, env=os.environ | places, text=True).split()

    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    assert run() == ["compiling", "2"]
    assert run() == ["2"]
    for damage in (lambda _: b"", lambda x: x[:900] + bytes(64) + x[964:]):
        (path,) = tmp_path.rglob("twice-*.kernel")
        path.write_bytes(damage(path.read_bytes()))
        assert run() == ["compiling", "2"]
    (tmp_path / "callee.py").write_text(CALLEE.format(21))
    assert run() == ["compiling", "42"]
    assert not (tmp_path / "__pycache__").exists()


def test_a_cache_that_cannot_be_written_to_is_still_read(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    # Permissions do not stop root, so the second run finds that no file can be made.
    refusal = "import tempfile\ndef no(**_): raise PermissionError\ntempfile.TemporaryFile = no\n"
    (tmp_path / "caller.py").write_text(CALLER)
    places = os.environ | {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    said = [
        subprocess.check_output(
            [sys.executable, "-c", f"{before}import caller"], cwd=tmp_path, env=places, text=True
        )
        for before in ("", refusal)
    ]
    assert said == ["compiling\n2\n", "2\n"]


def test_kernels_run_within_a_kernel_and_from_python():
    @lean_kernel
    def square(value):
        return value * value

    @lean_kernel
    def fourth(value):
        return square(square(value))

    @kernel
    def both(value):
        return square(value) + fourth(value)

    assert (both(3), fourth(3)) == (90, 81)


def test_a_cache_is_renewed_by_a_change_in_another_package_and_by_no_other(tmp_path):
    library = shutil.copytree(Path(poletrack.__file__).parent, tmp_path / "poletrack")
    program = (
        "from poletrack.estimate.search._window import _examine\n"
        "print(_examine._cache._name((), ()))"
    )

    def name_after_editing(name):
        with (library / name).open("a") as file:
            file.write("\n")
        places = {"PYTHONPATH": tmp_path, "NUMBA_CACHE_DIR": tmp_path / "cache"}
        return subprocess.check_output([sys.executable, "-c", program], env=os.environ | places)

    first = name_after_editing("files/_wave.py")
    assert name_after_editing("events/_shifts.py") == first
    assert name_after_editing("pade/_roots.py") != first


PRIVATE_METHODS = {
    "caching.NullCache.load_overload": "sig target_context",
    "caching.NullCache.save_overload": "sig cres",
    "codegen.JITCodeLibrary.finalize": "",
    "codegen.JITCodeLibrary.get_pointer_to_function": "name",
    "codegen.JITCodeLibrary._get_module_for_linking": "",
    "codegen.JITCodeLibrary._optimize_functions": "ll_module",
    "dispatcher.Dispatcher.compile": "sig",
    "codegen.JITCodeLibrary.add_linking_library": "library",
    "codegen.JITCodeLibrary._optimize_final_module": "",
    "compiler.Compiler.compile_extra": "func",
    "dispatcher.Dispatcher.get_call_template": "args kws",
}


@pytest.mark.parametrize("name", PRIVATE_METHODS)
def test_the_private_methods_of_numba_that_are_overridden_have_not_changed(name):
    """An override of a method that is gone would never be called, and nothing else would fail."""
    advice = f"numba {numba.__version__} has changed {name}: adapt poletrack._numba to it"
    owner, _, method = f"numba.core.{name}".rpartition(".")
    function = getattr(pkgutil.resolve_name(owner), method, None)
    assert function, advice
    assert list(inspect.signature(function).parameters)[1:] == PRIVATE_METHODS[name].split(), advice


@pytest.mark.skipif(not get_host_cpu_features().get("avx2"), reason="needs a processor with AVX2")
def test_a_kernel_that_came_with_the_wheel_is_used_only_where_it_can_run(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    (tmp_path / "caller.py").write_text(CALLER)
    ship = "import pathlib, poletrack._numba._cache as c; c.SHIPPED = pathlib.Path('wheel')\n"

    def run(cache, **processor):
        places = os.environ | {"NUMBA_CACHE_DIR": tmp_path / cache} | processor
        command = [sys.executable, "-c", f"{ship}import caller"]
        return subprocess.check_output(command, cwd=tmp_path, env=places, text=True).split()

    assert run("wheel", NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES="") == ["compiling", "2"]
    assert run("new") == ["2"]
    assert run("old", NUMBA_CPU_NAME="nehalem", NUMBA_CPU_FEATURES="+sse4.2") == ["compiling", "2"]
