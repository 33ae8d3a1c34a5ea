"""Checkpoints of `LydiaState`. Release d2ccf5e wrote those of version 1."""

import pickle

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from optax_lydia import upgrade_state
from tests.helpers import DATA
from tests.optimizers import stored


def with_flax(template, version=1):
    data = (DATA / f"lydia-v{version}.msgpack").read_bytes()
    return serialization.from_bytes(template, data)


def with_pickle(_, version=1):
    return pickle.loads((DATA / f"lydia-v{version}.pickle").read_bytes())


def with_orbax(template):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(DATA / "lydia-v1.orbax", template)


def as_dicts(_):
    return serialization.msgpack_restore((DATA / "lydia-v1.msgpack").read_bytes())


def assert_goes_on_as_that_release_did(runs):
    with np.load(DATA / "lydia-v1.npz") as file:
        expected = dict(file)
    found = stored.path(runs)
    chex.assert_trees_all_close(found, expected, rtol=1e-9, atol=1e-12)
    assert np.any(expected["lasso"] == 0)
    np.testing.assert_array_equal(found["lasso"] == 0, expected["lasso"] == 0)


@pytest.mark.parametrize("restore", [with_flax, with_orbax, with_pickle, as_dicts])
def test_version_1_gives_the_same_points_and_steps_once_upgraded(restore):
    runs = upgrade_state(stored.fresh(), restore)
    chex.assert_trees_all_equal_shapes_and_dtypes(runs, stored.fresh())
    assert_goes_on_as_that_release_did(runs)


def test_an_abstract_fresh_state_serves_too():
    abstract = jax.eval_shape(stored.fresh)
    chex.assert_trees_all_equal(
        upgrade_state(abstract, with_flax), upgrade_state(stored.fresh(), with_flax)
    )


def test_unconverted_it_is_read_right_or_refused():
    assert_goes_on_as_that_release_did(with_pickle(None))
    for restore in (with_flax, with_orbax):
        with pytest.raises(ValueError, match=r"lead_share|do not match"):
            restore(stored.fresh())


@pytest.mark.parametrize("restore", [with_flax, with_pickle])
def test_version_2_opens_as_it_is_and_passes_through_unchanged(restore):
    runs = restore(stored.fresh(), version=2)
    assert_goes_on_as_that_release_did(runs)
    upgraded = upgrade_state(stored.fresh(), lambda old: restore(old, version=2))
    chex.assert_trees_all_equal(upgraded, runs)


def test_an_error_of_the_users_function_comes_through():
    with pytest.raises(FileNotFoundError):
        upgrade_state(stored.fresh(), lambda old: with_flax(old, version=0))
