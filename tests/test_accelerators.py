"""All that can be checked about GPUs and TPUs without having one."""

import contextlib
import functools
import json
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend import core
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from sklearn.datasets import load_diabetes

from optax_lydia import (
    Problem,
    Status,
    eval_params,
    lydia,
    lydia_adam,
    lydia_auto,
    lydia_free,
    lydia_soap,
    minimize,
    ode,
    prox,
    sweep,
)
from optax_lydia._sweep.running import compiled
from optax_lydia._sweep.running.kernel import Position
from tests.helpers import OPTIMIZERS, bowl, inertia, kept, lydia_chain
from tests.sweep.models import NETWORK

pytestmark = pytest.mark.usefixtures("float32")
platforms = pytest.mark.parametrize("platform", ["cuda", "tpu"])
diagonal = pytest.mark.parametrize(
    "make",
    [
        lydia,
        lydia_free,
        lydia_adam,
        functools.partial(lydia_auto, rotate=False),
        lydia_chain,
    ],
)


def lowered(fn, platform, *args):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(fn(*jax.tree.unflatten(tree, leaves)))
    )
    text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
    text = text.partition("\nmodule")[2].partition("\n#loc")[0]  # without source names
    assert not any(word in text for word in ("callback", "outfeed", "stablehlo.send"))
    return text


def precisions(text):
    """Those that the matrix products state."""
    products = re.findall(r"stablehlo.dot_general.*", text)
    found = (re.search(r"precision = \[(\w+)", line) for line in products)
    return {match[1] if match else "DEFAULT" for match in found}


@pytest.fixture
def rounding_products(monkeypatch):
    """As on a TPU: a product that states no precision rounds its operands to bfloat16."""
    primitive = core.primitives.dot_general_p
    bind = primitive.bind

    def rounded(*operands, **params):
        if params["precision"] is None:
            operands = [jax.lax.reduce_precision(x, 8, 7) for x in operands]
        return bind(*operands, **params)

    monkeypatch.setattr(primitive, "bind", rounded)


def stepper(optimizer):
    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params, value=1e6)
        return optax.apply_updates(params, updates), state

    return step


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_the_step_of_lydia_auto_calls_no_library_of_linear_algebra(platform):
    optimizer, params = lydia_auto(), [jnp.ones((200, 3)), jnp.ones((9, 9))]
    text = lowered(stepper(optimizer), platform, params, optimizer.init(params), params)
    assert "dot_general" in text
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"Sharding"}


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_no_array_of_a_float32_model_is_widened_where_float64_is_on(make):
    optimizer = make(None if make is lydia_auto else 0.1, weight_decay=0.1)
    params = [np.ones((40, 24), "float32"), np.ones(24, "float32")]
    with jax.enable_x64():
        state = jax.jit(optimizer.init)(params)
        text = lowered(stepper(optimizer), "cuda", params, state, params)
    assert "x24xf32>" in text and not re.search(r"(24|40)xf64>", text)


def test_the_products_of_lydia_auto_do_not_grow_with_the_depth():
    block = [(256, 768), (768,), (256, 256), (256,)]

    def products(depth):
        optimizer = lydia_auto()
        params = [jax.ShapeDtypeStruct(shape, "float32") for shape in depth * block]
        state = jax.eval_shape(optimizer.init, params)
        text = lowered(stepper(optimizer), "cuda", params, state, params)
        return text.count("stablehlo.dot_general"), len(re.findall(r"call @into", text))

    assert products(2) == products(6) and min(products(2)) > 0


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_only_a_cpu_loops_over_the_pairs_of_the_solver(platform):
    def fit(x):
        return minimize(bowl, x, tol=1e-3).params

    text = lowered(fit, platform, jnp.ones(3))
    assert ("triangular_solve" in text) == (platform == "cuda")
    # The others are the iterations, the first evaluation, and two that mend a NaN.
    assert platform == "cpu" or text.count("stablehlo.while") <= 4


@platforms
@diagonal
def test_update_lowers_and_its_sums_use_no_matrix_product(make, platform):
    optimizer = make(0.1, weight_decay=0.1)
    params = {"w": jnp.ones((512, 512), "bfloat16"), "b": jnp.ones(3)}
    text = lowered(stepper(optimizer), platform, params, optimizer.init(params), params)
    assert "stablehlo.reduce" in text
    assert "dot_general" not in text


@platforms
@pytest.mark.parametrize("make", [lydia_soap, lydia_auto])
def test_soap_lowers_and_states_its_precision(make, platform):
    optimizer, params = make(0.1), {"w": jnp.ones((3, 3, 15, 8)), "b": jnp.ones(3)}
    text = lowered(stepper(optimizer), platform, params, optimizer.init(params), params)
    assert precisions(text) == {"HIGHEST"}


def lowered_sweep(platform, *args, **options):
    """The loop of a sweep's first program."""

    def lower(target, inputs, pool):
        def whole(inputs):
            starts = compiled.start_types(inputs.blocks, inputs.shared.work)
            starts = jax.tree.map(jnp.zeros_like, starts)
            progress = compiled.begin_blocks(inputs, starts, target)
            zero = jnp.int32(0)
            return compiled.run_blocks(
                progress, inputs, Position(zero, zero), zero + 5, target
            )

        texts.append(lowered(whole, platform, inputs))
        raise KeyboardInterrupt

    texts = []
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr("optax_lydia._base.platform.is_accelerator", lambda: True)
        patch.setattr(compiled, "start_compiling", lower)
        sweep(*args, [0.1, 0.2], num_steps=5, **options)
    return texts[0]


@platforms
@pytest.mark.parametrize(
    ("problem", "method", "batch_size"),
    [("quartic", "lydia", None), (NETWORK, "lydia_adam", 16)],
)
def test_sweep_kernel_lowers_without_a_host_callback(
    platform, problem, method, batch_size
):
    text = lowered_sweep(platform, problem, methods=method, batch_size=batch_size)
    assert "stablehlo.while" in text


MATRIX = np.random.default_rng(0).normal(size=(3, 3)).astype("float32")


@jax.custom_vjp
def reverse_rule(x):
    return MATRIX @ x


reverse_rule.defvjp(lambda x: (MATRIX @ x, None), lambda _, c: (MATRIX.T @ c,))


@jax.custom_jvp
def forward_rule(x):
    return jnp.sin(MATRIX @ x)


forward_rule.defjvp(
    lambda x, t: (forward_rule(*x), jnp.cos(MATRIX @ x[0]) * (MATRIX @ t[0]))
)
rules = pytest.mark.parametrize("rule", [reverse_rule, forward_rule])


@rules
@pytest.mark.parametrize("method", ["lydia", "gd", lambda: optax.lbfgs()])
def test_a_custom_rule_gets_the_highest_precision_in_a_sweep(rule, method):
    problem = Problem(lambda x: bowl(rule(x)), np.ones(3))
    assert precisions(lowered_sweep("cuda", problem, methods=[method])) == {"HIGHEST"}


@pytest.mark.slow
@rules
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.grad], ids=["value", "grad"])
@pytest.mark.parametrize("solver", ["minimize", "ode"])
def test_and_so_it_does_in_the_solvers(rule, transform, solver):
    def loss(x, centre):
        return bowl(rule(x - centre))

    def solved(centre):
        if solver == "minimize":
            return minimize(loss, jnp.ones(3), args=(centre,)).params.sum()
        return ode.solve(Problem(loss, jnp.ones(3), args=(centre,)), [0.0, 1.0]).x.sum()

    text = jax.jit(transform(solved)).lower(jnp.zeros(3)).as_text()
    assert precisions(text) == {"HIGHEST"}


@pytest.mark.slow
@platforms
def test_solver_lowers_with_the_highest_precision_unless_the_user_has_set_one(platform):
    def slope(a):
        def loss(x, a):
            return jax.nn.softplus(a @ x).sum() + bowl(x)

        return minimize(loss, jnp.ones(3), args=(a,), prox=prox.l1(0.1)).params.sum()

    text = lowered(jax.grad(slope), platform, jnp.eye(3))
    assert "stablehlo.while" in text and precisions(text) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in precisions(lowered(slope, platform, jnp.eye(3)))


def test_soap_is_not_thrown_by_products_that_round(rounding_products):
    g = jnp.outer(*np.random.default_rng(0).normal(size=(2, 256)))
    assert not np.allclose(jax.jit(lambda g: g @ jnp.eye(256))(g), g, rtol=1e-4)
    optimizer = lydia_soap(1.0)
    params, state = jax.jit(stepper(optimizer))(0 * g, optimizer.init(0 * g), g)
    assert np.linalg.norm(eval_params(state, params)) == pytest.approx(1, rel=1e-3)


def test_nor_is_the_fit_in_the_readme(rounding_products):
    columns, targets = load_diabetes(return_X_y=True, scaled=False)

    def fitted(scale):
        def squares(p):
            return optax.l2_loss(columns @ p[0] + p[1], scale * targets).mean()

        fit = minimize(squares, (jnp.zeros(10), 0.0))
        return fit.params[1], fit

    slope, fit = jax.grad(fitted, has_aux=True)(1.0)
    assert (fit.status, fit.value) == (
        Status.CONVERGED,
        pytest.approx(1429.85, abs=0.02),
    )
    assert slope == pytest.approx(float(fit.params[1]), rel=0.01)


@pytest.mark.slow
@diagonal
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_sharded_parameters_keep_their_sharding_and_are_not_gathered(make, axis_type):
    mesh = jax.make_mesh((2,), ("model",), (axis_type,))
    layouts = {
        "rows": ((512, 256), ("model", None)),
        "columns": ((256, 512), (None, "model")),
        "odd": ((64, 2002), (None, "model")),
        "uneven": ((1000, 100), ("model", None)),
        "long": ((70002,), ("model",)),
        "small": ((6,), ("model",)),
        "replicated": ((3,), (None,)),
    }
    random = np.random.default_rng(0)
    whole = {name: random.normal(size=shape) for name, (shape, _) in layouts.items()}
    shardings = {
        name: NamedSharding(mesh, PartitionSpec(*axes))
        for name, (_, axes) in layouts.items()
    }
    optimizer, params = make(0.1), jax.device_put(whole, shardings)
    step = jax.jit(stepper(optimizer))
    expected = step(whole, optimizer.init(whole), whole)[1]
    with jax.set_mesh(mesh):
        state = optimizer.init(params)
        text = step.lower(params, state, params).compile().as_text()
        _, new = step(params, state, params)
    assert "all-reduce" in text
    assert not any(
        op in text for op in ("all-gather", "all-to-all", "collective-permute")
    )
    for name, sharding in shardings.items():
        for prev in (kept(state)[name], kept(new)[name]):
            assert prev.sharding.is_equivalent_to(sharding, prev.ndim)
    np.testing.assert_allclose(inertia(new).energy, inertia(expected).energy, rtol=1e-5)


@pytest.fixture
def named_operations():
    """Compiled code then names the branch that each operation lies in."""
    jax.config.update("jax_include_full_tracebacks_in_locations", True)
    yield
    jax.config.update("jax_include_full_tracebacks_in_locations", False)


@pytest.mark.slow
@pytest.mark.usefixtures("named_operations")
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit, None])
@pytest.mark.parametrize("width", [256, 200])
def test_lydia_auto_is_sharded_without_a_warning_and_whole_blocks_stay_put(
    width, kind, capfd
):
    mesh = jax.make_mesh((2,), ("data",), (kind or AxisType.Auto,))
    shapes = 2 * [(width, 3 * width), (width,), (width, width)]
    sharding = NamedSharding(mesh, PartitionSpec("data"))
    params = [jax.device_put(np.ones(shape, "float32"), sharding) for shape in shapes]
    optimizer = lydia_auto()
    with jax.set_mesh(mesh) if kind else contextlib.nullcontext():
        step = jax.jit(stepper(optimizer)).lower(params, optimizer.init(params), params)
        # Without this option the result would come from the cache, and nothing would warn.
        text = step.compile({"xla_dump_max_hlo_modules": os.getpid()}).as_text()
    assert "Involuntary" not in capfd.readouterr().err
    # The branch is that of the steps whose gradient goes into the bases.
    every_step = [line for line in text.split("\n") if "cond/branch_1" not in line]
    exchange = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)\("
    results = " ".join(re.findall(exchange, "\n".join(every_step)))
    sizes = [np.prod(json.loads(shape)) for shape in re.findall(r"\[[\d,]*\]", results)]
    assert sizes and (max(sizes) <= len(shapes) * 128 or width % 256)
