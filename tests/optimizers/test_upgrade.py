"""Checkpoints of version 1 of `lydia_auto`'s state. Release b8dbbe0 wrote the files."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from optax_lydia import eval_params, lydia_auto, lydia_soap, upgrade_state
from optax_lydia._optimizers.metrics import stacks
from optax_lydia._optimizers.metrics.matrices import squarest
from tests.helpers import DATA, last, train

pytestmark = pytest.mark.usefixtures("float32")
SHAPES = {
    "dense": (5, 3),
    "twin": (5, 3),
    "bias": (3,),
    "attention": (6, 2, 3),
    "column": (4, 1),
}
CHAIN = optax.chain(optax.clip_by_global_norm(10.0), lydia_auto())


def loss(params):
    terms = (jnp.cosh(jnp.cumsum(leaf.ravel()) / 3 - 1) - 1 for leaf in params.values())
    return sum(map(jnp.sum, terms))


def fresh(optimizer):
    params = {name: jnp.zeros(shape) for name, shape in SHAPES.items()}
    return {"params": params, "state": optimizer.init(params)}


def pickled(name):
    return pickle.loads((DATA / "states-v1.pickle").read_bytes())[name]


def with_flax(template):
    return serialization.from_bytes(template, (DATA / "auto-v1.msgpack").read_bytes())


def with_orbax(template):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(DATA / "auto-v1.orbax", template)


def test_flax_orbax_and_pickle_give_the_same_state_with_all_that_it_held():
    old = pickled("chain")
    restorers = (with_flax, with_orbax, lambda _: old)
    new, *others = (upgrade_state(fresh(CHAIN), restore) for restore in restorers)
    chex.assert_trees_all_equal(new, *others)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, fresh(CHAIN))
    before, after = old["state"][1], new["state"][1]
    for name in ("count", "seen", "rate", "mean_value", "mean_slope", "average"):
        chex.assert_trees_all_equal(getattr(after, name), getattr(before, name))
    motions = (state.motion._replace(metric=None) for state in (before, after))
    chex.assert_trees_all_equal(*motions)

    cuts = [stacks.cut(squarest(SHAPES[name])) for name in sorted(SHAPES)]
    bases = stacks.distribute(
        cuts, [frame.basis for frame in after.motion.metric.frames]
    )
    attention, _, _, _, twin = bases
    np.testing.assert_array_equal(attention[0][0, 0], np.eye(6))  # It was 12 x 3.
    old_rows, _ = before.motion.metric.inner.frames[2]
    np.testing.assert_array_equal(twin[0], old_rows.basis[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "optimizer"), [("chain", CHAIN), ("unrotated", lydia_auto(rotate=False))]
)
def test_an_upgraded_run_goes_on_without_a_jump(name, optimizer):
    old = pickled(name)
    new = upgrade_state(fresh(optimizer), lambda _: old)
    run = train(optimizer, loss, new["params"], 60, state=new["state"])
    losses = np.r_[loss(old["params"]), jax.vmap(loss)(run.params)]
    assert np.all(np.diff(losses[:10]) < 0)
    assert loss(last(run.x)) < 0.8 * loss(eval_params(old["state"], old["params"]))


def test_an_old_state_is_refused_with_the_remedy():
    old = pickled("chain")
    with pytest.raises(TypeError, match="upgrade_state"):
        CHAIN.update(old["params"], old["state"], old["params"])
    with pytest.raises(ValueError, match="rotate=False"):
        upgrade_state(fresh(lydia_auto()), lambda _: pickled("unrotated"))
    with pytest.raises(ValueError, match="no state of lydia_auto"):
        upgrade_state(fresh(optax.adam(0.1)), with_flax)


def test_the_other_optimizers_pickles_open_as_they_are():
    old, optimizer = pickled("lydia_soap"), lydia_soap(0.01)
    chex.assert_trees_all_equal_shapes_and_dtypes(old, fresh(optimizer))
    assert pickled("nag")["state"].inertia.count == 30
