"""Links into JAX and Optax, from a table, since intersphinx would need the network."""

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

JAX = "https://docs.jax.dev/en/latest"
OPTAX = "https://optax.readthedocs.io/en/latest/api"

JAX_PAGES = [
    "jax.Array",
    "jax.jit",
    "jax.typing.ArrayLike",
    "jax.typing.DTypeLike",
    "jax.vmap",
]
OPTAX_PAGES = [
    "optax.GradientTransformation",
    "optax.GradientTransformationExtraArgs",
    "optax.contrib.muon",
]
# These lead to the section that lists them.
OPTAX_SECTIONS = {
    "optax.MultiSteps": "optimizer_wrappers",
    "optax.OptState": "transformations",
    "optax.Params": "transformations",
    "optax.ScalarOrSchedule": "optimizer_schedules",
    "optax.Schedule": "optimizer_schedules",
    "optax.projections": "projections",
    "optax.rmsprop": "optimizers",
    "optax.scale_by_rms": "transformations",
    "optax.trace": "transformations",
    "optax.tree.get": "utilities",
}
URLS = {
    "jax.distributed": f"{JAX}/jax.distributed.html",
    **{name: f"{JAX}/_autosummary/{name}.html" for name in JAX_PAGES},
    **{name: f"{OPTAX}/generated/{name}.html" for name in OPTAX_PAGES},
    **{name: f"{OPTAX}/{page}.html" for name, page in OPTAX_SECTIONS.items()},
}
# The docstrings and the annotations write these without their module.
SHORT_NAMES = {name.rpartition(".")[2]: name for name in JAX_PAGES}


def link(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, text: nodes.TextElement
) -> nodes.reference | None:
    name = node["reftarget"].removesuffix("()")
    url = URLS.get(SHORT_NAMES.get(name, name))
    if url is None:
        return None
    return nodes.reference("", "", text, internal=False, refuri=url)


def setup(app: Sphinx) -> None:
    app.connect("missing-reference", link)
