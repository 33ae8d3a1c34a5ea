"""All that can be checked about GPUs and TPUs without having one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from optax_lydia import lydia, lydia_adam, lydia_free, lydia_soap, minimize, prox, sweep
from optax_lydia._sweep.running import program
from tests.helpers import bowl, inertia
from tests.sweep.models import NETWORK

pytestmark = pytest.mark.usefixtures("float32")
platforms = pytest.mark.parametrize("platform", ["cuda", "tpu"])
diagonal = pytest.mark.parametrize("make", [lydia, lydia_free, lydia_adam])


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
@diagonal
def test_update_lowers_and_its_sums_use_no_matrix_product(make, platform):
    optimizer = make(0.1, weight_decay=0.1)
    params = {"w": jnp.ones((512, 512), "bfloat16"), "b": jnp.ones(3)}
    text = lowered(stepper(optimizer), platform, params, optimizer.init(params), params)
    assert "stablehlo.reduce" in text
    assert "dot_general" not in text


@platforms
def test_soap_lowers(platform):
    optimizer, params = lydia_soap(0.1), {"w": jnp.ones((3, 3, 4, 8)), "b": jnp.ones(3)}
    text = lowered(stepper(optimizer), platform, params, optimizer.init(params), params)
    assert "dot_general" in text


@platforms
@pytest.mark.parametrize(
    ("problem", "method", "batch_size"),
    [("quartic", "lydia", None), (NETWORK, "lydia_adam", 16)],
)
def test_sweep_kernel_lowers_without_a_host_callback(
    platform, problem, method, batch_size, monkeypatch
):
    def lower(spread, blocks, shared):
        def whole(blocks, shared):
            progress = program.begin_blocks(spread, blocks, shared)
            return program.run_blocks(progress, spread, blocks, shared, 5).curves

        raise InterruptedError(lowered(whole, platform, blocks, shared))

    monkeypatch.setattr(program, "compiled", lower)
    with pytest.raises(InterruptedError, match=r"stablehlo\.while"):
        sweep(problem, [0.1, 0.2], methods=method, num_steps=5, batch_size=batch_size)


@platforms
def test_solver_lowers(platform):
    text = lowered(
        lambda x: minimize(bowl, x, prox=prox.l1(0.1)), platform, jnp.ones(3)
    )
    assert "stablehlo.while" in text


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
        for prev in (inertia(state).prev_params[name], inertia(new).prev_params[name]):
            assert prev.sharding.is_equivalent_to(sharding, prev.ndim)
    np.testing.assert_allclose(inertia(new).energy, inertia(expected).energy, rtol=1e-5)
