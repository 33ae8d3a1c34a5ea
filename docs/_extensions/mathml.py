"""Writes formulas as MathML, which browsers draw without a script or a download."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from docutils.utils.math.unichar2tex import uni2tex_table
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

# One letter with an index, as in x_k, E_0 and x_{k+1}. A name such as f_min has none.
INDEXED = re.compile(r"(?<=\b\w)_(\{[^{}]+\}|[a-z0-9](?![a-z0-9_]))")


def as_tex(formula: str) -> str:
    """Docstrings write symbols such as ‖ and ← as they are, to be readable in `help()`."""
    return formula.translate(uni2tex_table)


def write_inline(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(tex2mathml(as_tex(node.astext()), as_block=False))
    raise nodes.SkipNode


def write_block(translator: HTML5Translator, node: nodes.math_block) -> None:
    formula = tex2mathml(as_tex(node.astext()), as_block=True)
    translator.body.append(f'<div class="formula">{formula}</div>')
    raise nodes.SkipNode


def lower_indices(app: Sphinx, document: nodes.document) -> None:
    """Sets the indices in running text as subscripts."""
    for text in list(document.findall(nodes.Text)):
        is_prose = type(text.parent) in (nodes.paragraph, nodes.inline)
        if is_prose and INDEXED.search(text):
            parts = [
                nodes.subscript(text=part.strip("{}")) if i % 2 else nodes.Text(part)
                for i, part in enumerate(INDEXED.split(text))
            ]
            text.parent.replace(text, parts)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", lower_indices)
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
