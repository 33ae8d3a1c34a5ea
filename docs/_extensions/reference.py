"""The reference: short signatures, links to it, and a warning for a name without a page."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.inspect import DefaultValue, stringify_signature

import optax_lydia

# Python expands these aliases into unions of a dozen types.
LONG_ALIAS = re.compile(r"ArrayLike|DTypeLike|Mask|optax\.")


def as_public_call(default: Any) -> Any:
    """The default damping would be shown as a private function."""
    return (
        DefaultValue("lyapunov()") if default is optax_lydia.ode.lyapunov() else default
    )


def with_aliases(function: Any) -> inspect.Signature:
    """The signature, with the long aliases as the source writes them."""
    definition = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(definition, ast.FunctionDef)
    arguments = [*definition.args.args, *definition.args.kwonlyargs]
    written = {argument.arg: argument.annotation for argument in arguments}

    def shown(node: ast.expr | None, evaluated: Any) -> Any:
        text = ast.unparse(node) if node else ""
        if text in ("_Damping", "_Prox"):  # Private aliases, which docstrings describe.
            return "Callable"
        return text if LONG_ALIAS.search(text) else evaluated

    signature = inspect.signature(function)
    parameters = [
        parameter.replace(
            annotation=shown(written.get(name), parameter.annotation),
            default=as_public_call(parameter.default),
        )
        for name, parameter in signature.parameters.items()
    ]
    returned = shown(definition.returns, signature.return_annotation)
    return inspect.Signature(parameters, return_annotation=returned)


def short_signature(
    app: Sphinx, what: str, name: str, obj: Any, *_: Any
) -> tuple[str, str | None] | None:
    if what == "function":
        text = stringify_signature(with_aliases(obj), unqualified_typehints=True)
        arguments, _arrow, returned = text.rpartition(" -> ")
        return arguments, returned
    if what != "class":
        return None
    if obj is optax_lydia.SweepResult:  # Only `sweep` and `load` make one.
        return "", None
    if obj is optax_lydia.Status:
        return "(value)", None
    # Its docstring describes each field.
    return stringify_signature(inspect.signature(obj), show_annotation=False), None


def skip_tuple_fields(
    app: Sphinx, what: str, name: str, obj: Any, *_: Any
) -> bool | None:
    """A NamedTuple gives each field a docstring that holds only its index."""
    return True if str(obj.__doc__).startswith("Alias for field number") else None


def public_names(module: ModuleType) -> Iterator[str]:
    """The full names of what is exported. What the top level has too counts there."""
    for name in module.__all__:
        value = getattr(module, name)
        if module is optax_lydia or getattr(optax_lydia, name, None) is not value:
            yield f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from public_names(value)


def link_names(app: Sphinx, document: nodes.document) -> None:
    """Links the public names on the API page, which as plain Markdown has no target."""
    if app.env.docname != "docs/api":
        return
    names = set(public_names(optax_lydia))
    for code in list(document.findall(nodes.literal)):
        if (name := f"optax_lydia.{code.astext()}") in names:
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=name)
            link += code.deepcopy()
            code.parent.replace(code, link)


def check_pages(app: Sphinx, env: BuildEnvironment) -> None:
    documented = env.domains.python_domain.objects
    for name in public_names(optax_lydia):
        if name not in documented:
            logging.getLogger(__name__).warning(
                "%s has no page. List it in docs/reference.rst.", name
            )


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", short_signature)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("doctree-read", link_names)
    app.connect("env-check-consistency", check_pages)
