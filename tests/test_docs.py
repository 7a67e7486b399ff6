"""The examples of each page of the manual run from top to bottom, in an empty folder.

Python, SQL and shell blocks are run, and TOML blocks are loaded as configs. A TOML block whose
first line names a file is saved under that name. The default addresses are replaced by those of a
real service, which is the page's own if it starts one.
"""

import re
import runpy
import shlex
import sqlite3
import subprocess
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

import pytest
from benchmarks._kafka import broker

from live import ANY_PORT, POLETRACK, Command, Service, tone
from poletrack.core import DEFAULT_INGEST, DEFAULT_PUBLISH
from poletrack.core.settings import load_config
from poletrack.core.tables import EVENT, ROW
from poletrack_services import cli

ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(MANUAL.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

INSTALLING = ("python3 -m venv", ". .venv/", "pip install")
"""These lines are not run here, since `make test` has done the same to get this far."""
NOT_CODE = ("text", "ini", "pycon")
"""The examples of the API's page are its docstrings', which have a test of their own."""


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """A service with a stream called pump, for the pages that start none."""
    folder = tmp_path_factory.mktemp("plant")
    with Service(folder) as service:
        service.send("pump", tone(20))
        yield service.addresses, folder / "poletrack.sqlite"


class Reader(ExitStack):
    """Somebody who follows a page."""

    def __init__(self, request):
        super().__init__()
        self._request, self._names = request, {"__name__": "__main__"}

    @cached_property
    def addresses(self):
        return self._request.getfixturevalue("plant")[0]

    @cached_property
    def server(self):
        return self.enter_context(broker())[0]

    def follow(self, language, code):
        if "poletrack.sqlite" in code and not Path("poletrack.sqlite").exists():
            Path("poletrack.sqlite").symlink_to(self._request.getfixturevalue("plant")[1])
        for default, stage in ((DEFAULT_INGEST, "ingest"), (DEFAULT_PUBLISH, "publish")):
            code = code.replace(default, self.addresses[stage]) if default in code else code
        code = code.replace("broker1:9092", self.server) if "broker1:9092" in code else code
        getattr(self, language)(code)

    def python(self, code):
        exec(code, self._names)

    def toml(self, code):
        name = re.match(r"# (\w+\.toml)\n", code)
        (path := Path(name[1] if name else "block.toml")).write_text(code, "utf-8")
        load_config(path)

    def sql(self, code):
        with closing(sqlite3.connect("poletrack.sqlite")) as db:
            assert db.execute(code).fetchall() or not code.startswith("SELECT")

    def sh(self, code):
        for line in code.splitlines():
            feeder, _, command = line.rpartition(" | ")
            program, *words = shlex.split(command)
            if program == "poletrack":
                self._poletrack(words, feeder)
            elif program == "python":
                with pytest.MonkeyPatch.context() as patch:
                    patch.setattr("sys.argv", words)
                    runpy.run_path(words[0], run_name="__main__")
            elif not line.startswith(INSTALLING):
                subprocess.run([program, *words], check=True)

    def _poletrack(self, words, feeder):
        if words[0] == "run":
            ports = ["--ingest", ANY_PORT, "--publish", ANY_PORT, "--metrics", "127.0.0.1:0"]
            ready = self.enter_context(Command(*words, *ports)).wait_for("ready ")
            self.addresses = dict(word.split("=") for word in ready.split()[1:])
            return
        if words[0] == "send" and "--to" not in words:
            words += ["--to", self.addresses["ingest"]]
        if words[0] in ("subscribe", "status", "acknowledge", "watch") and "--from" not in words:
            words += ["--from", self.addresses["publish"]]
        if words[0] == "watch":
            self.enter_context(Command(*words, "--listen", "127.0.0.1:0")).wait_for("ready")
        elif feeder or "--workers" in words:
            line = shlex.join([*POLETRACK, *words])
            subprocess.run(f"{feeder} | {line}" if feeder else line, shell=True, check=True)
        else:
            assert cli.main(words) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    with Reader(request) as reader:
        for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
            if language not in NOT_CODE:
                reader.follow(language, code)


def test_links_lead_to_files():
    """`make site` also checks the manual's links to headings."""
    for page in PAGES:
        prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
        targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
        assert [x for x in targets if not (page.parent / x).exists()] == [], page


def test_the_generated_parts_are_as_the_code_makes_them():
    refreshed = runpy.run_path(str(MANUAL / "generate.py"))["refreshed"]
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
    assert sum("<!-- generated" in text for text in texts.values()) == 5
    assert [name for name, x in texts.items() if refreshed(x) != x] == [], "run `make reference`"


def test_each_guide_opens_with_a_picture():
    guides = {page.name: page.read_text(encoding="utf-8") for page in MANUAL.glob("guides/*.md")}
    assert len(guides) > 8
    assert [name for name, text in guides.items() if not re.match(r"# .*\n\n!\[", text)] == []


@pytest.mark.parametrize(("page", "columns"), [("wire", EVENT), ("tables", ROW)])
def test_every_column_is_described(page, columns):
    text = (MANUAL / "reference" / f"{page}.md").read_text(encoding="utf-8")
    assert [name for name in columns.names if f"`{name}`" not in text] == []
