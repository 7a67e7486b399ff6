"""Each public name has an example, which gives what it shows."""

import doctest
import inspect
from pathlib import Path

import numpy as np
import pytest

import poletrack

PUBLIC = {name: getattr(m, name) for m in (poletrack, poletrack.pade) for name in m.__all__}
KINDS_OF_ERROR = poletrack.PoletrackError.__subclasses__()


@pytest.mark.parametrize(
    "name", [k for k, v in PUBLIC.items() if not (inspect.ismodule(v) or v in KINDS_OF_ERROR)]
)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = inspect.getdoc(PUBLIC[name]), {"np": np, "poletrack": poletrack, "Path": Path}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert "Examples\n--------" in text
    assert example.examples
    assert doctest.DocTestRunner().run(example).failed == 0
