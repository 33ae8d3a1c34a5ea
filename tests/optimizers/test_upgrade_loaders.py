"""`upgrade_state` on every stored version, under strict and lenient loaders."""

import collections
import functools
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from optax_lydia import LydiaState, lydia_auto, lydia_free, prox, upgrade_state
from optax_lydia._optimizers.state import LydiaAutoState
from tests.helpers import DATA
from tests.optimizers import stored
from tests.optimizers import test_upgrade_auto as auto

Version1 = collections.namedtuple("Version1", LydiaState._fields[:5])
Version2 = collections.namedtuple("Version2", LydiaAutoState._fields[:-1])


def unpickled(name):
    return pickle.loads((DATA / name).read_bytes())


def as_stored(tree):
    """Takes out the fields that unpickling has added to a state of version 1."""

    def is_state(node):
        return isinstance(node, LydiaState)

    def five_fields(node):
        return Version1(*node[:5]) if is_state(node) else node

    return jax.tree.map(five_fields, tree, is_leaf=is_state)


def sample(name):
    """The stored tree in its own layout, and a fresh one."""
    if name.startswith("lydia"):
        tree = unpickled(f"{name}.pickle")
        return as_stored(tree) if name == "lydia-v1" else tree, stored.fresh()
    jax.config.update("jax_enable_x64", False)
    if name == "auto-v1 unrotated":
        tree = unpickled("states-v1.pickle")["unrotated"]
        return tree, auto.fresh(lydia_auto(rotate=False))
    fresh = auto.fresh(auto.CHAIN)
    if name == "auto-v1":
        return unpickled("states-v1.pickle")["chain"], fresh
    if name == "auto-v2":
        tree = unpickled("auto-v2.pickle")
        clipping, state = tree["state"]
        return tree | {"state": (clipping, Version2(*state[:-1]))}, fresh
    return auto.stored(3)(fresh), fresh


def by_name(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def by_path(tree, folder):
    """It ignores leaves that the template lacks."""
    leaves = by_name(tree)
    return functools.partial(
        jax.tree.map_with_path, lambda path, _: leaves[jax.tree_util.keystr(path)]
    )


def by_path_or_template(tree, folder):
    """It also copies the template's leaf where the checkpoint has none."""
    leaves = by_name(tree)
    return functools.partial(
        jax.tree.map_with_path,
        lambda path, like: np.array(leaves.get(jax.tree_util.keystr(path), like)),
    )


def with_equinox(tree, folder):
    """It reads leaves in order, and ignores the rest of the file."""
    eqx.tree_serialise_leaves(folder / "state.eqx", jax.tree.map(jnp.asarray, tree))
    return functools.partial(eqx.tree_deserialise_leaves, folder / "state.eqx")


def with_partial_orbax(tree, folder):
    with ocp.PyTreeCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", tree)

    def restore(template):
        arguments = ocp.args.PyTreeRestore(
            template,
            restore_args=ocp.checkpoint_utils.construct_restore_args(template),
            partial_restore=True,
        )
        with ocp.PyTreeCheckpointer() as checkpointer:
            return checkpointer.restore(folder / "state", arguments)

    return restore


def with_flax(tree, folder):
    state = serialization.to_state_dict(tree)
    return lambda template: serialization.from_state_dict(template, state)


LOADERS = [by_path, by_path_or_template, with_equinox, with_flax]
LOADERS += [pytest.param(with_partial_orbax, marks=pytest.mark.slow)]
CURRENT = ["lydia-v2", "auto-v3"]
OLDER = ["lydia-v1", "auto-v1", "auto-v2"]
OLDER += [pytest.param("auto-v1 unrotated", marks=pytest.mark.slow)]


@pytest.mark.parametrize("loader", LOADERS)
@pytest.mark.parametrize("name", CURRENT + OLDER)
def test_every_loader_gives_all_that_was_stored(name, loader, tmp_path):
    runs, fresh = sample(name)
    # The other upgrade tests hold this conversion to what each release computed.
    expected = runs if name in CURRENT else upgrade_state(fresh, lambda _: runs)
    restore = loader({"runs": runs, "step": jnp.array(123.0, float)}, tmp_path)
    found = upgrade_state({"runs": fresh, "step": jnp.array(0.0, float)}, restore)
    chex.assert_trees_all_equal(found, {"runs": expected, "step": 123.0})


@pytest.mark.parametrize("loader", [by_path, with_equinox])
@pytest.mark.parametrize("name", CURRENT)
def test_a_read_error_does_not_make_a_checkpoint_pass_for_an_older_one(
    name, loader, tmp_path
):
    runs, fresh = sample(name)
    if name == "lydia-v2":
        runs, fresh = runs["lydia"], fresh["lydia"]
    restore, errors = loader(runs, tmp_path), [OSError("busy")]

    def fails_once(template):
        if errors:
            raise errors.pop()
        return restore(template)

    with pytest.raises(OSError, match="busy"):
        upgrade_state(fresh, fails_once)


@pytest.mark.parametrize("loader", [by_path, with_equinox])
def test_nor_does_a_prox_that_the_stored_run_lacked(loader, tmp_path):
    params, optimizer = jnp.ones(3), lydia_free(0.1)
    _, state = optimizer.update(params, optimizer.init(params), params)
    fresh = lydia_free(0.1, prox=prox.l1(1.0)).init(params)
    with pytest.raises(Exception, match="proximal"):
        upgrade_state(fresh, loader(state, tmp_path))


@pytest.mark.parametrize("name", CURRENT)
def test_a_current_state_stays_on_its_devices(name, monkeypatch):
    """An array that spans several hosts cannot be fetched."""
    runs, fresh = sample(name)
    monkeypatch.delattr(jax, "device_get")
    found = upgrade_state(fresh, lambda _: runs)
    monkeypatch.undo()
    chex.assert_trees_all_equal(found, runs)
