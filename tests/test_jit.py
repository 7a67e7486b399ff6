"""Kernels are announced once, cached, and renewed, wherever the package is installed."""

import os
import subprocess
import sys

import pytest

from poletrack._jit import kernel, subroutine

CALLER = """
from callee import value
from poletrack._jit import kernel, on_first_compilation

@kernel
def twice():
    return 2 * value()

with on_first_compilation(lambda: print("compiling")):
    print(twice())
"""
CALLEE = "from poletrack._jit import kernel\n@kernel\ndef value():\n    return {}\n"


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
    for name, suffix, damage in [
        ("value", "nbi", lambda _: b""),
        ("twice", "nbc", lambda x: x[:900] + bytes(64) + x[964:]),
    ]:
        for path in tmp_path.rglob(f"*{name}*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
    assert run() == ["compiling", "2"]
    (tmp_path / "callee.py").write_text(CALLEE.format(21))
    assert run() == ["compiling", "42"]
    assert not (tmp_path / "__pycache__").exists()


def test_subroutines_run_within_a_kernel_and_from_python():
    @subroutine
    def square(value):
        return value * value

    @subroutine
    def fourth(value):
        return square(square(value))

    @kernel
    def both(value):
        return square(value) + fourth(value)

    assert (both(3), fourth(3)) == (90, 81)
