"""All that can be checked about GPUs and TPUs without having one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from optax_lydia import lydia, lydia_free, minimize, problems, prox
from optax_lydia._sweep import kernel, methods
from tests.helpers import bowl

pytestmark = pytest.mark.usefixtures("float32")
platforms = pytest.mark.parametrize("platform", ["cuda", "tpu"])
both = pytest.mark.parametrize("make", [lydia, lydia_free])


def lowered(fn, platform, *args):
    leaves, tree = jax.tree.flatten(args)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(fn(*jax.tree.unflatten(tree, leaves)))
    )
    text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
    text = text.partition("\nmodule")[2].partition("\n#loc")[0]  # without source names
    assert not any(
        word in text for word in ("callback", "outfeed", "stablehlo.send", "xf64>")
    )
    return text


def stepper(optimizer):
    def step(params, state, grads):
        updates, state = optimizer.update(grads, state, params, value=1e6)
        return optax.apply_updates(params, updates), state

    return step


@platforms
@both
def test_update_lowers_and_its_sums_use_no_matrix_product(make, platform):
    optimizer = make(0.1, restart=True, weight_decay=0.1)
    params = {"w": jnp.ones((512, 512), "bfloat16"), "b": jnp.ones(3)}
    text = lowered(stepper(optimizer), platform, params, optimizer.init(params), params)
    assert "stablehlo.reduce" in text
    assert "dot_general" not in text


@platforms
@pytest.mark.parametrize(("tuned", "batch_size"), [(True, None), (False, 16)])
def test_sweep_kernel_lowers_without_a_host_callback(platform, tuned, batch_size):
    problem = problems.get("wine_softmax")
    recipe = kernel.Recipe(
        problem.fn, methods.NAMED["lydia"], tuned, batch_size, unroll=2
    )
    blocks = kernel.Blocks(jnp.ones((2, 4)), {}, jnp.zeros(2, int), jnp.ones(2, bool))
    shared = kernel.Shared(problem.x0, problem.args, 0.0, jnp.arange(5))
    program = kernel.program(recipe, tuple(jax.devices()))
    assert "stablehlo.while" in lowered(program, platform, blocks, shared)


@platforms
def test_solver_lowers(platform):
    text = lowered(
        lambda x: minimize(bowl, x, prox=prox.l1(0.1)), platform, jnp.ones(3)
    )
    assert "stablehlo.while" in text


@both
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
    expected = step(whole, optimizer.init(whole), whole)[1].energy
    with jax.set_mesh(mesh):
        state = optimizer.init(params)
        text = step.lower(params, state, params).compile().as_text()
        _, new = step(params, state, params)
    assert "all-reduce" in text
    assert not any(
        op in text for op in ("all-gather", "all-to-all", "collective-permute")
    )
    for name, sharding in shardings.items():
        for prev in (state.prev_params[name], new.prev_params[name]):
            assert prev.sharding.is_equivalent_to(sharding, prev.ndim)
    np.testing.assert_allclose(new.energy, expected, rtol=1e-5)
