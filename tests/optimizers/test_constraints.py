"""Frozen and constrained parameters, in the ways that docs/optimizers.md gives."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_lydia import lydia_adam, lydia_free, prox
from tests.helpers import bowl, last, train

FROZEN = {"trained": False, "frozen": True}


@pytest.mark.parametrize("make", [lydia_free, lydia_adam])
@pytest.mark.parametrize(
    "freeze",
    [
        lambda make: optax.chain(optax.freeze(FROZEN), make(0.05)),
        lambda make: optax.selective_transform(
            make(0.05, weight_decay=0.1), freeze_mask=FROZEN
        ),
    ],
)
def test_a_frozen_leaf_is_frozen_in_eval_params_too(make, freeze):
    x0 = {"trained": jnp.array(1.0), "frozen": jnp.array(10.0)}
    run = train(
        freeze(make), lambda p: (p["trained"] ** 2 + p["frozen"] ** 2) / 2, x0, 99
    )
    np.testing.assert_array_equal([run.x["frozen"], run.params["frozen"]], 10)
    assert abs(run.x["trained"][-1]) < 1e-2


def test_under_a_prox_every_iterate_is_feasible():
    optimizer = lydia_free(0.5, prox=prox.box(0.0, jnp.inf))
    run = train(optimizer, lambda x: (x + 2) ** 2 / 2, jnp.array(5.0), 20)
    assert run.x.min() == run.x[-1] == 0 and run.params.min() < 0


def test_a_prox_solves_the_lasso():
    run = train(
        lydia_free(0.1, prox=prox.l1(2.0)), lambda x: bowl(x - 1), jnp.ones(3), 200
    )
    np.testing.assert_allclose(last(run.x), [0, 1 / 3, 0.8], atol=1e-9)
