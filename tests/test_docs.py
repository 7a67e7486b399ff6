"""The examples of each page run from top to bottom, in an empty folder beside the configs.

Python blocks are run unless ``<!-- not run -->`` is on the line before. Every ``poletrack`` line of
a shell block has its flags parsed, and an offline command is also run if the page made its files,
as the scripts in examples/ do.
"""

import re
import runpy
import shlex
from pathlib import Path

import pytest
import typer

from poletrack.core.tables import EVENT
from poletrack_services import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
OFFLINE = ("analyze", "modes", "check", "synthesize")


def commands(script):
    """The arguments of each call of poletrack in a shell script."""
    for line in script.replace("\\\n", " ").splitlines():
        if call := re.search(r"(?:^|[|&;$] *)(?:\S*/)?poletrack ([^|&;<>#]*)", line):
            yield shlex.split(re.sub(r" \d$", "", call[1]))


def check_command(arguments):
    name, *rest = arguments
    if "--help" in arguments or "--version" in arguments:
        return
    command = typer.main.get_command(cli._application()).commands[name]
    given = command.make_context(name, list(rest)).params
    if name in OFFLINE and all(
        Path(file).exists() for file in given.get("files") or [given["file"]]
    ):
        assert cli.main(arguments) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("configs", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        excused, language, code = block.groups()
        if language == "python":
            placed = "\n" * text.count("\n", 0, block.start(3)) + code  # For the line numbers.
            program = compile(placed, str(page), "exec")
            if not excused:
                exec(program, names)
        elif language in ("sh", "bash", "shell", "console") and not excused:
            for script in re.findall(r"^python (examples/.*)", code, re.MULTILINE):
                monkeypatch.setattr("sys.argv", script.split())
                runpy.run_path(script.split()[0], run_name="__main__")
            for arguments in commands(code):
                check_command(arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_worked_example_is_also_ten_lines_of_python():
    sections = (ROOT / "docs/examples.md").read_text(encoding="utf-8").split("\n## ")[1:]
    assert len(sections) >= 4
    for section in sections:
        (code,) = (
            code for skip, kind, code in BLOCK.findall(section) if kind == "python" and not skip
        )
        assert code.count("\n") <= 10
        assert all(call in code for call in ("import poletrack", ".track(", ".plot("))


def test_the_wire_format_lists_every_field_of_an_event():
    text = (Path(__file__).parents[1] / "docs" / "wire.md").read_text(encoding="utf-8")
    table = text.partition("### Events")[2].partition("## Time")[0]
    assert [name for name in EVENT.names if f"`{name}`" not in table] == []
