"""Sphinx's settings. `make docs` builds the site, with the repository's root as source."""

import sys
from pathlib import Path

import optax_lydia

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "_extensions"))

project = "optax-lydia"
release = optax_lydia.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "external_links",
    "mathml",
    "pages",
    "reference",
]

root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/*.rst",
    "docs/generated/*.rst",
    "examples/*.ipynb",
]
exclude_patterns = [".*", "build", "results"]
# Absolute, since autosummary looks in the source folder and the theme in this one.
templates_path = [str(HERE / "_templates")]

smartquotes_action = "D"  # Dashes only, since a quoted word is often one to type.
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = (
    "off"  # The slow tests run the notebooks. The site shows what they store.
)
nb_merge_streams = True

default_role = "py:obj"  # A name in backticks becomes a link if it has a page.
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_attr_annotations = False
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_additional_pages = {"index": "redirect.html"}
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_theme_options: dict[str, list[str]] = {
    "navbar_persistent": [],
    "footer_content_items": [],
}
