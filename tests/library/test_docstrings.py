"""Each public name has an example, which gives what it shows."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import poletrack
from live import Service, tone
from poletrack.core import DEFAULT_INGEST, DEFAULT_PUBLISH
from poletrack.core.settings import Analysis

PUBLIC = {name: getattr(m, name) for m in (poletrack, poletrack.pade) for name in m.__all__}
KINDS_OF_ERROR = poletrack.PoletrackError.__subclasses__()
CLIENTS = "Sender", "Subscriber", "acknowledge", "export", "status"


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """The service that the clients' examples speak of, and its folder."""
    folder = tmp_path_factory.mktemp("plant")
    with Service(folder) as service:
        service.send("pump", tone(20))
        service.send("north main", np.ones(6000))
        yield service, folder


@pytest.mark.parametrize(
    "name", [k for k, v in PUBLIC.items() if not (inspect.ismodule(v) or v in KINDS_OF_ERROR)]
)
def test_example(name, tmp_path, monkeypatch, request):
    text, names = inspect.getdoc(PUBLIC[name]), {"np": np, "poletrack": poletrack, "Path": Path}
    if name in CLIENTS:
        service, tmp_path = request.getfixturevalue("plant")
        text = text.replace(DEFAULT_INGEST, service.ingest).replace(
            DEFAULT_PUBLISH, service.publish
        )
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert "Examples\n--------" in text
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted == len(example.examples)
    assert "+SKIP" not in text


def test_the_help_of_track_names_every_keyword():
    keywords = set(inspect.signature(poletrack.track).parameters) - {"settings"}
    assert {*Analysis.model_fields, *inspect.signature(poletrack.read).parameters} - {
        "path"
    } <= keywords
    assert [
        key
        for key in keywords
        if not re.search(rf"`{key}`|\n{key}\n", inspect.getdoc(poletrack.track))
    ] == []
