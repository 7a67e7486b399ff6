"""Rewrite the parts of the manual that are made from the code. Run it by `make reference`.

Each part stands between ``<!-- generated: NAME -->`` and ``<!-- end -->`` in a page.
"""

import ast
import inspect
import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

import typer
from pydantic import BaseModel

import poletrack
from poletrack.core.settings import Analysis, Config
from poletrack.files._registry import FORMATS
from poletrack_services import cli
from poletrack_services.cli.options import AnalysisOptions, InputOptions
from poletrack_services.runtime.metrics import Metrics

MANUAL = Path(__file__).parent
_PART = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows)
    lines = [header, ["---"] * len(header), *cells]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def prose(text: str) -> str:
    """Turn the markup of a docstring into Markdown."""
    return re.sub(r":\w+:(?=`)", "", text).replace("``", "`")


def formats() -> Iterator[str]:
    rows = ((x.name, x.extra and f"`{x.extra}`", x.timing, x.channels) for x in FORMATS.values())
    yield table(["Format", "Extra", "The rate and start come from", "The channels are"], rows)


def metrics() -> Iterator[str]:
    rows = []
    for metric in Metrics().registry._collector_to_names:
        if (name := getattr(metric, "_name", "")).startswith("poletrack"):
            labels = f"{{{','.join(metric._labelnames)}}}" * bool(metric._labelnames)
            suffix = "_total" * (metric._type == "counter")
            rows.append((f"`{name}{suffix}{labels}`", metric._type, metric._documentation))
    yield table(["Metric", "Type", "Meaning"], rows)


def commands() -> Iterator[str]:
    groups = {"reading a file": InputOptions, "the analysis": AnalysisOptions}
    shared: dict[str, list[Any]] = {}
    for name, command in typer.main.get_command(cli._application()).commands.items():
        own, pointers = {one.name: one for one in command.params}, []
        for title, group in groups.items():
            if own.keys() >= (fields := group.__dataclass_fields__.keys()):
                shared[title] = [own.pop(field) for field in fields]
                pointers.append(f"[{title}](#flags-for-{title.replace(' ', '-')})")
        text = re.sub(r"\x08\n(.*)", r"```text\n\1\n```", command.help, flags=re.DOTALL)
        yield f"## {name}\n\n{text}\n"
        yield _flags(own.values()) if own else ""
        yield f"It also takes the flags for {' and for '.join(pointers)}.\n" if pointers else ""
    for title, flags in shared.items():
        yield f"## Flags for {title}\n\n{_flags(flags)}"


def _flags(parameters: Iterable[Any]) -> str:
    def row(one: Any) -> tuple[str, str]:
        is_flag = one.opts[0].startswith("-")
        names = ", ".join([*one.opts, *one.secondary_opts]) if is_flag else ""
        value = one.metavar or ("" if is_flag else one.name.upper())
        is_shown = one.default not in (None, False) and one.show_default and not one.required
        default = f" The default is `{one.default}`." if is_shown else ""
        text = re.sub(r"\[default: (.*)\]", r"The default is \1.", one.help or "")
        return f"`{f'{names} {value}'.strip()}`", re.sub(
            r"(?<!\S)(--\w[\w-]*|\*)", r"`\1`", text
        ) + default

    return table(["Argument", "Meaning"], map(row, parameters))


def config() -> Iterator[str]:
    service = [name for name in Config.model_fields if name not in Analysis.model_fields]
    yield "## Analysis\n\n" + _keys(Config, Analysis.model_fields)
    yield "## Service\n\n" + _keys(Config, service)
    yield from _tables(Config)


def _tables(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if inner := _model_in(field.annotation):
            brackets = "[[{}]]" if field.default == () else "[{}]"
            yield f"## `{brackets.format(prefix + name)}`\n\n{prose(inspect.getdoc(inner))}\n"
            yield _keys(inner, inner.model_fields)
            yield from _tables(inner, f"{prefix}{name}.")


def _model_in(annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _keys(model: type[BaseModel], names: Iterable[str]) -> str:
    meanings = {}
    for base in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        for field, below in pairwise(ast.parse(inspect.getsource(base)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
                meanings[field.target.id] = prose(below.value.value)
    rows = []
    for name in names:
        if not _model_in((field := model.model_fields[name]).annotation):
            value = field.get_default(call_default_factory=True)
            shown = "" if value in (None, (), {}) else f"`{json.dumps(value, default=str)}`"
            rows.append((f"`{name}`", "required" if field.is_required() else shown, meanings[name]))
    return table(["Key", "Default", "Meaning"], rows)


def api() -> Iterator[str]:
    for module in (poletrack, poletrack.pade):
        for name in sorted(module.__all__, key=str.lower):
            if not inspect.ismodule(thing := getattr(module, name)):
                yield from _entry("##", f"{module.__name__}.{name}", thing)
                for part in vars(thing) if inspect.isclass(thing) else ():
                    member = getattr(thing, part, None)
                    is_code = (
                        inspect.isroutine(member)
                        or hasattr(member, "fget")
                        or hasattr(member, "func")
                    )
                    if not part.startswith("_") and is_code and member.__doc__:
                        yield from _entry("###", f"{name}.{part}", member)


def _entry(level: str, name: str, thing: Any) -> Iterator[str]:
    yield f"{level} `{name}`\n"
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if (
        callable(thing)
        and not is_error
        and name not in ("poletrack.Result", "poletrack.pade.Approximant")
    ):
        shown = (
            x.replace(annotation=x.empty) for x in inspect.signature(thing).parameters.values()
        )
        signature = inspect.Signature([one for one in shown if one.name != "self"])
        call = re.sub(r"=\w+Settings\(.*?\)", "=None", f"{name.rpartition('.')[2]}{signature}")
        yield f"```text\n{textwrap.fill(call, 88, subsequent_indent='    ')}\n```\n"
    summary, *sections = re.split(
        r"^(\w[\w ]+)\n-{3,}\n", inspect.getdoc(thing), flags=re.MULTILINE
    )
    yield prose(summary).strip() + "\n"
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**\n"
        if title == "Examples":
            yield re.sub(r"(?m)^>>>.*(?:\n.+)*", r"```pycon\n\g<0>\n```", text.strip()) + "\n"
        elif title in ("Parameters", "Attributes", "Returns", "Raises", "Warns"):
            items = re.findall(r"(?m)^(\S.*)\n?((?:(?:    .*)?\n)*)", text + "\n")
            lines = (
                f"- `{key}`: {prose(textwrap.indent(textwrap.dedent(more), '  ')).strip()}"
                for key, more in items
            )
            yield "\n".join(line.removesuffix(": ") for line in lines) + "\n"
        else:
            yield prose(text).strip() + "\n"


def refreshed(page: str) -> str:
    """Return the text of a page, with its generated parts as the code makes them today."""
    parts = {part.__name__: part for part in (api, commands, config, formats, metrics)}

    def generated(match: re.Match[str]) -> str:
        return "\n".join([match[1], *filter(None, parts[match[2]]()), match[3]])

    return _PART.sub(generated, page)


if __name__ == "__main__":
    for path in (MANUAL / "reference").glob("*.md"):
        path.write_text(refreshed(path.read_text("utf-8")), "utf-8")
