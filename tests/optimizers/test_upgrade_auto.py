"""Checkpoints of `lydia_auto`'s state. Release b8dbbe0 wrote those of version 1."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from flax.training import checkpoints
from jax.sharding import AxisType

from optax_lydia import eval_params, lydia_auto, lydia_soap, upgrade_state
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


def raw_from_flax(_):
    return serialization.msgpack_restore((DATA / "auto-v1.msgpack").read_bytes())


def raw_from_orbax(template):
    """Nested dicts and lists, as Orbax gives them without a target."""
    with ocp.PyTreeCheckpointer() as checkpointer:
        tree = checkpointer.metadata(DATA / "auto-v1.orbax").item_metadata.tree
        as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(np.ndarray), tree)
        return checkpointer.restore(DATA / "auto-v1.orbax", restore_args=as_numpy)


def test_flax_orbax_and_pickle_give_the_same_state_with_all_that_it_held():
    old = pickled("chain")
    restorers = (with_flax, with_orbax, lambda _: old, raw_from_flax, raw_from_orbax)
    new, *others = (upgrade_state(fresh(CHAIN), restore) for restore in restorers)
    chex.assert_trees_all_equal(new, *others)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, fresh(CHAIN))
    before, after = old["state"][1], new["state"][1]
    for name in ("count", "seen", "rate", "mean_value", "mean_slope", "average"):
        chex.assert_trees_all_equal(getattr(after, name), getattr(before, name))
    motions = (state.motion._replace(metric=None) for state in (before, after))
    chex.assert_trees_all_equal(*motions)

    # The stack of size 8 has both axes of "attention", and the rows of the two others.
    bases = after.motion.metric.frames[1].basis
    np.testing.assert_array_equal(bases[0], np.eye(8))  # It was 12 x 3.
    old_rows, _ = before.motion.metric.inner.frames[2]
    np.testing.assert_array_equal(bases[2:, :5, :5], old_rows.basis[:, 0])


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


def test_a_template_that_comes_back_as_it_went_gives_a_fresh_state(tmp_path):
    def from_an_empty_folder(template):
        return checkpoints.restore_checkpoint(tmp_path, template)

    found = upgrade_state(fresh(CHAIN), from_an_empty_folder)
    chex.assert_trees_all_equal(found, fresh(CHAIN), strict=True)


@pytest.mark.slow
def test_an_abstract_or_sharded_fresh_state_gets_the_same_values():
    expected = upgrade_state(fresh(CHAIN), with_flax)
    abstract = jax.eval_shape(lambda: fresh(CHAIN))
    chex.assert_trees_all_equal(upgrade_state(abstract, with_flax), expected)
    with pytest.raises(ValueError, match="loaded nothing"):
        upgrade_state(abstract, lambda template: template)
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh, params = jax.make_mesh((2,), ("d",), (kind,)), fresh(CHAIN)["params"]
        specs = {name: jax.P(None if s[0] % 2 else "d") for name, s in SHAPES.items()}
        shardings = {name: jax.NamedSharding(mesh, specs[name]) for name in SHAPES}
        with jax.set_mesh(mesh):
            params = jax.device_put(params, shardings)
            sharded = {"params": params, "state": CHAIN.init(params)}
            found = upgrade_state(sharded, with_orbax)
        chex.assert_trees_all_equal(*jax.device_get((found, expected)))
        for new, like in zip(*map(jax.tree.leaves, (found, sharded)), strict=True):
            assert new.sharding.is_equivalent_to(like.sharding, like.ndim)


def test_a_checkpoint_of_another_model_or_none_is_refused_with_the_cause():
    params = fresh(CHAIN)["params"] | {"bias": jnp.zeros(4)}
    other = {"params": params, "state": CHAIN.init(params)}
    for restore in (with_flax, raw_from_flax):
        with pytest.raises(ValueError, match=r"bias' has the shape \(3,\)"):
            upgrade_state(other, restore)
    with pytest.raises(ValueError, match="has no 'params/attention'"):
        upgrade_state(fresh(CHAIN), lambda _: None)


def stored(version):
    data = (DATA / f"auto-v{version}.msgpack").read_bytes()
    return lambda template: serialization.from_bytes(template, data)


def test_a_checkpoint_of_version_3_opens_as_it_is():
    found = stored(3)(fresh(CHAIN))
    chex.assert_trees_all_equal(upgrade_state(fresh(CHAIN), stored(3)), found)
    assert found["state"][1].count == 30 and found["state"][1].landing.sent.any()


def test_a_checkpoint_of_version_2_is_converted_with_all_that_it_held_and_goes_on():
    """Release 8a0526d wrote these, after 30 steps."""
    before = pickle.loads((DATA / "auto-v2.pickle").read_bytes())
    with pytest.raises(TypeError, match="upgrade_state"):
        CHAIN.update(before["params"], before["state"], before["params"])
    old = upgrade_state(fresh(CHAIN), stored(2))
    chex.assert_trees_all_equal(upgrade_state(fresh(CHAIN), lambda _: before), old)
    chex.assert_trees_all_equal(
        old["state"][1]._replace(landing=None), before["state"][1]
    )
    run = train(CHAIN, loss, old["params"], 60, state=old["state"])
    assert np.all(
        np.diff(np.r_[loss(old["params"]), jax.vmap(loss)(run.params)][:10]) < 0
    )
    assert last(run.state)[1].count == 90


def test_an_old_state_is_refused_with_the_remedy():
    old = pickled("chain")
    with pytest.raises(TypeError, match="upgrade_state"):
        CHAIN.update(old["params"], old["state"], old["params"])
    with pytest.raises(ValueError, match="rotate=False"):
        upgrade_state(fresh(lydia_auto()), lambda _: pickled("unrotated"))
    with pytest.raises(ValueError, match="no state of lydia_auto"):
        upgrade_state(fresh(optax.adam(0.1)), with_flax)


def test_the_preconditioned_optimizers_pickles_open():
    old, optimizer = pickled("lydia_soap"), lydia_soap(0.01)
    new = upgrade_state(fresh(optimizer), lambda _: old)
    chex.assert_trees_all_equal_shapes_and_dtypes(new, fresh(optimizer))
    chex.assert_trees_all_equal(new["state"].metric, old["state"].metric)
    assert pickled("nag")["state"].inertia.count == 30
