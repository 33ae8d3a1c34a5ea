"""Sweeps whose loop may be one kernel, against plain loops. XLA can abort such a process."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_lydia import Problem, sweep
from tests.helpers import train

START, SIZES, STEPS = np.array([0.3, 0.5, 0.7], np.float32), [0.001, 0.01], 9
UNARY = (
    "abs arccos arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 floor "
    "log log1p round sign sin sinh sqrt square tan tanh"
)


def elementwise(x):
    values = [getattr(jnp, name)(x) for name in UNARY.split()]
    values += [jax.lax.erf(x), jax.lax.erfc(x), jax.nn.sigmoid(x), jax.lax.rsqrt(x)]
    return jnp.sum(
        sum(values) + jnp.arccosh(x + 2) + jnp.arctan2(x, 2) + x**x + x % 0.4
    )


def moving(x):
    padded = jnp.concatenate([jnp.pad(x, 1), x[::-1], *jnp.split(x, 3)])
    picked = jax.lax.dynamic_slice_in_dim(padded, 1, 3) * jax.lax.stop_gradient(
        x[x.argmax()]
    )
    return jnp.outer(picked, x).T.max() + jnp.prod(x) + jnp.clip(x, 0.4, 0.6).min()


def looping(x):
    y = jax.lax.scan(lambda y, c: (jnp.sin(c * y), None), x, jnp.arange(1.0, 3.0))[0]
    return jax.lax.cond(y[0] > 0, jnp.sum, jnp.mean, y**2)


LOSSES = {
    "elementwise": (elementwise, START, ()),
    "moving": (moving, START, ()),
    "looping": (looping, START, ()),
    "product": (lambda x, a: jnp.sum((a @ x) ** 2), START, (np.eye(3),)),
    "unused data": (lambda x, a: jnp.sum(x**2), START, (np.ones(4),)),
    "data that XLA drops": (lambda x, n: jnp.sum(x**2) + 0 * n, START, (np.int32(3),)),
    "empty data": (lambda x, a: jnp.sum(x**2) + a.sum(), START, (np.ones(0),)),
    "complex": (lambda x: jnp.sum(jnp.abs(x - 1j) ** 2), START + 0j, ()),
    "float16": (lambda x: jnp.sum(x**2), START.astype(np.float16), ()),
    "bfloat16": (lambda x: jnp.sum(x**2), START.astype(jnp.bfloat16), ()),
    "sorting": (lambda x: jnp.sort(x)[0] ** 2 + jnp.cumsum(x)[1], START, ()),
}

if __name__ == "__main__":
    for name, (loss, start, args) in LOSSES.items():
        problem = Problem(loss, start, None, args=args)
        result = sweep(problem, SIZES, methods=[optax.sgd], num_steps=STEPS)
        for size, found in zip(SIZES, result.last_loss[0, 0], strict=True):

            def bound(x, loss=loss, args=args):
                return loss(x, *args)

            x = train(optax.sgd(size), bound, start, STEPS, iterate=lambda _, x: x).x[
                -1
            ]
            rtol = 30 * float(jnp.finfo(start.dtype).eps)
            np.testing.assert_allclose(found, float(bound(x)), rtol, err_msg=name)
    print("They agree.")
