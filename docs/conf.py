"""Sphinx's settings for `make site`. The pages are plain Markdown, which reads well without it."""

import re
from typing import Any

project = "poletrack"
extensions = ["myst_parser"]
myst_heading_anchors = 4

html_theme = "furo"
html_title = "poletrack"
html_copy_source = html_show_copyright = html_show_sphinx = False


def add_contents(_: Any, page: str, source: list[str]) -> None:
    """Make the sidebar from the lists on the front page, so that those are the only contents."""
    if page == "index":
        for part in source[0].split("\n## ")[1:]:
            pages = "\n".join(re.findall(r"^- \[.*?\]\((.*?)\.md\)", part, re.MULTILINE))
            caption = part.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(application: Any) -> None:
    application.connect("source-read", add_contents)
