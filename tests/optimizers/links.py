"""All of Optax that people put before, after or around an optimizer, and a model to try.

Optax's other transformations are whole optimizers, or their preconditioners and momenta.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib, projections

from optax_lydia import (
    eval_params,
    lydia,
    lydia_adam,
    lydia_auto,
    lydia_free,
    lydia_preconditioned,
    lydia_soap,
    scale_by_lydia,
)

STEPS, BATCH = 1200, 128
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(5000, 6)).astype("float32")
TEACHER = RANDOM.uniform(size=(6, 3)) / 2
Y = (np.tanh(X @ TEACHER).sum(1) + RANDOM.normal(0, 0.2, 5000)).astype("float32")
START = {
    "hidden": np.abs(RANDOM.normal(0, 0.3, (6, 12))).astype("float32"),
    "bias": np.full(12, 0.01, "float32"),
    "out": np.abs(RANDOM.normal(0, 0.2, (12, 1))).astype("float32"),
}
ONLY_BIAS = {"hidden": False, "bias": True, "out": False}
MATRICES = {name: not chosen for name, chosen in ONLY_BIAS.items()}


def loss(params, x, y):
    hidden = jnp.tanh(x @ params["hidden"] + params["bias"])
    return jnp.mean(((hidden @ params["out"])[:, 0] - y) ** 2)


def decaying(rate):
    return optax.linear_schedule(rate, rate / 20, STEPS)


def chained():
    rms = optax.scale_by_rms(0.99, eps_in_sqrt=False, bias_correction=True)
    return optax.chain(
        scale_by_lydia(rms), optax.scale_by_learning_rate(decaying(2e-3))
    )


OURS = {
    "lydia": lambda: lydia(decaying(0.03), restart=True),
    "lydia_free": lambda: lydia_free(decaying(0.03)),
    "lydia_adam": lambda: lydia_adam(decaying(2e-3)),
    "lydia_soap": lambda: lydia_soap(decaying(2e-3)),
    "lydia_preconditioned": lambda: lydia_preconditioned(0.03, optax.scale_by_rss()),
    "scale_by_lydia": chained,
    "lydia_auto": lydia_auto,
}
OPTIMIZERS = OURS | {"adam": lambda: optax.adam(decaying(1e-2))}


class Link(NamedTuple):
    wrap: Callable
    holds: Callable = lambda point: True  # what the link promises of the result
    start: Callable = lambda params: params
    probe: Callable = lambda params: params  # where the gradient is taken
    result: Callable = None  # (state, params), if the link has its own
    needs_more: bool = False  # than `value`


def before(link):
    return Link(lambda optimizer: optax.chain(link, optimizer))


def after(link, **options):
    return Link(lambda optimizer: optax.chain(optimizer, link), **options)


def projected(project):
    def change(updates, params):
        return optax.tree.sub(project(optax.apply_updates(params, updates)), params)

    def is_feasible(point):
        return optax.tree.norm(optax.tree.sub(project(point), point)) < 1e-4

    return after(optax.stateless(change), holds=is_feasible)


def accumulating(optimizer):
    wrapped = optax.MultiSteps(optimizer, 2)
    return optax.GradientTransformationExtraArgs(wrapped.init, wrapped.update)


def sharpness_aware(optimizer):
    """Optax's SAM takes no keyword."""
    ascent = optax.chain(contrib.normalize(), optax.sgd(0.01))
    return optax.GradientTransformation(*contrib.sam(optimizer, ascent))


def has_its_first_bias(point):
    return np.allclose(point["bias"], START["bias"], atol=1e-6)


def on_even_steps(step):
    return step % 2 == 0


LINKS = {
    "before: clip": before(optax.clip(0.02)),
    "before: clip_by_global_norm": before(optax.clip_by_global_norm(0.1)),
    "before: clip_by_block_rms": before(optax.clip_by_block_rms(0.02)),
    "before: adaptive_grad_clip": before(optax.adaptive_grad_clip(0.1)),
    "before: normalize_by_update_norm": before(optax.normalize_by_update_norm(0.1)),
    "before: scale_by_sign": before(optax.scale_by_sign()),
    "before: scale": before(optax.scale(0.5)),
    "before: zero_nans": before(optax.zero_nans()),
    "before: centralize": before(optax.centralize()),
    "before: add_noise": before(optax.add_noise(0.01, 0.55, jax.random.key(0))),
    "before: add_decayed_weights": before(optax.add_decayed_weights(1e-3)),
    "before: ema": before(optax.ema(0.9)),
    "before: trace": before(optax.trace(0.9)),
    "before: apply_every": before(optax.apply_every(4)),
    "before: freeze": before(optax.freeze(ONLY_BIAS))._replace(
        holds=has_its_first_bias
    ),
    "after: scale": after(optax.scale(0.1)),
    "after: scale_by_schedule": after(
        optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, STEPS))
    ),
    "after: reduce_on_plateau": after(
        contrib.reduce_on_plateau(0.5, 10, accumulation_size=10)
    ),
    "after: scale_by_trust_ratio": after(
        optax.scale_by_trust_ratio(trust_coefficient=0.01)
    ),
    "after: scale_by_param_block_rms": after(optax.scale_by_param_block_rms()),
    "after: clip": after(optax.clip(1e-3)),
    "after: clip_by_global_norm": after(optax.clip_by_global_norm(0.005)),
    "after: clip_by_block_rms": after(optax.clip_by_block_rms(1e-3)),
    "after: ema": after(optax.ema(0.9)),
    "after: ema over 100 steps": after(optax.ema(0.99)),
    "after: apply_every 32 steps": after(optax.apply_every(32)),
    "after: trace": after(optax.trace(0.9)),
    "after: apply_every": after(optax.apply_every(4)),
    "after: add_noise": after(optax.add_noise(1e-5, 0.55, jax.random.key(0))),
    "after: add_decayed_weights": after(optax.add_decayed_weights(-1e-4)),
    "after: zero_nans": after(optax.zero_nans()),
    "after: freeze": after(optax.freeze(ONLY_BIAS), holds=has_its_first_bias),
    "after: keep_params_nonnegative": after(
        optax.keep_params_nonnegative(),
        holds=lambda point: optax.tree.min(point) > -1e-6,
    ),
    "after: projection_box": projected(
        lambda p: projections.projection_box(
            p, *(optax.tree.full_like(p, b) for b in (0, 0.3))
        )
    ),
    "after: projection_l2_ball": projected(
        lambda p: projections.projection_l2_ball(p, 1.5)
    ),
    "after: projection_l1_ball": projected(
        lambda p: projections.projection_l1_ball(p, 8.0)
    ),
    "after: projection_l2_ball of each leaf": projected(
        lambda p: jax.tree.map(
            lambda leaf: projections.projection_l2_ball(leaf, 1.2), p
        )
    ),
    "after: scale_by_backtracking_linesearch": after(
        optax.scale_by_backtracking_linesearch(5), needs_more=True
    ),
    "around: MultiSteps": Link(accumulating),
    "around: apply_if_finite": Link(lambda o: optax.apply_if_finite(o, 3)),
    "around: flatten": Link(optax.flatten),
    "around: named_chain": Link(lambda o: optax.named_chain(("only", o))),
    "around: masked": Link(
        lambda o: optax.chain(optax.masked(o, MATRICES), optax.freeze(ONLY_BIAS))
    ),
    "around: partition": Link(
        lambda o: optax.partition({False: o, True: optax.adam(1e-3)}, ONLY_BIAS)
    ),
    "around: selective_transform": Link(
        lambda o: optax.selective_transform(o, freeze_mask=ONLY_BIAS),
        has_its_first_bias,
    ),
    "around: conditionally_mask": Link(
        lambda o: optax.conditionally_mask(o, on_even_steps)
    ),
    "around: lookahead": Link(
        lambda o: optax.lookahead(o, 5, 0.5),
        start=optax.LookaheadParams.init_synced,
        probe=lambda params: params.fast,
        result=lambda state, params: params.slow,
    ),
    "around: sam": Link(sharpness_aware),
    "around: mechanize": Link(contrib.mechanize, result=lambda state, params: params),
    "around: schedule_free": Link(
        lambda o: contrib.schedule_free(o, 0.01),
        result=contrib.schedule_free_eval_params,
    ),
    "around: split_real_and_imaginary": Link(contrib.split_real_and_imaginary),
}
NO_LINK = Link(lambda optimizer: optimizer)


def held_out_loss(name, link):
    """After training with an optimizer under a link. It is inf if the link's promise broke."""
    optimizer = optax.with_extra_args_support(link.wrap(OPTIMIZERS[name]()))
    data = jnp.asarray(X[1000:]), jnp.asarray(Y[1000:])

    def step(carry, rows):
        params, state = carry

        def on_batch(point):
            return loss(point, data[0][rows], data[1][rows])

        value, grads = jax.value_and_grad(on_batch)(link.probe(params))
        extra = {"grad": grads, "value_fn": on_batch} if link.needs_more else {}
        updates, state = optimizer.update(grads, state, params, value=value, **extra)
        return (optax.apply_updates(params, updates), state), None

    start = link.start(jax.tree.map(jnp.asarray, START))
    batches = np.random.default_rng(1).integers(4000, size=(STEPS, BATCH))
    params, state = jax.lax.scan(step, (start, optimizer.init(start)), batches)[0]
    if link.result:
        params = link.result(state, params)
    elif name != "adam":
        params = eval_params(state, params)
    found = float(loss(params, X[:1000], Y[:1000]))
    return found if link.holds(params) and np.isfinite(found) else np.inf
