"""Adds the navigation and the linked Python files, so that the pages stay plain Markdown."""

import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.parsers import Parser

CONTENTS = {
    "Manual": [
        "docs/optimizers",
        "docs/sweeps",
        "docs/scaling",
        "docs/solver",
        "docs/method",
        "docs/benchmarks",
    ],
    "Notebooks": ["examples/from_algorithm_to_sweep", "examples/bench_a_device"],
    "Reference": [
        "docs/reference",
        "docs/api",
        "docs/file-formats",
        "docs/development",
        "CHANGELOG",
    ],
}


class PythonPage(Parser):
    """Shows a Python file as a page, under its path."""

    supported = ("python",)

    def parse(self, inputstring: str, document: nodes.document) -> None:
        env = document.settings.env
        env.metadata[env.docname]["orphan"] = True  # Only links lead here.
        title = nodes.title(text=f"{env.docname}.py")
        code = nodes.literal_block(inputstring, inputstring, language="python")
        document += nodes.section("", title, code, ids=["source"])


def include_linked_python(app: Sphinx, config: Config) -> None:
    root = Path(app.srcdir)
    for page in [*root.glob("*.md"), *root.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([\w./]+\.py)\)", page.read_text("utf-8")):
            file = (page.parent / target).resolve()
            config.include_patterns.append(file.relative_to(root).as_posix())


def add_contents(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname != app.config.root_doc:
        return
    for caption, pages in CONTENTS.items():
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app: Sphinx) -> None:
    app.add_source_suffix(".py", "python")
    app.add_source_parser(PythonPage)
    app.connect("config-inited", include_linked_python)
    app.connect("source-read", add_contents)
