"""The optimizers that the training benchmark compares, each set up as its authors advise."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from jax import Array

import optax_lydia as ol
from optax_lydia._optimizers import formulas
from optax_lydia._optimizers.auto import rule


class Knobs(NamedTuple):
    """What a run may set. All are traced, so that a method compiles once."""

    rate: Any
    steps: Any
    weight_decay: Any
    adamw_rate: Any  # the best one, for the leaves that Muon leaves to AdamW

    def schedule(self, peak: Any, decays: bool = True) -> optax.Schedule:
        """5% of warm-up, and then a linear decay to 0."""

        def schedule(k: Any) -> Array:
            rise = (k + 1) / (0.05 * self.steps)
            fall = (self.steps - k) / (0.95 * self.steps)
            return peak * jnp.minimum(rise, fall if decays else 1)

        return schedule


class Method(NamedTuple):
    """How to make an optimizer, and where to read it."""

    make: Callable[[Knobs], Any]
    read: Callable[[Any, Any], Any] = lambda state, params: params
    # The search starts from the rate 10^(rung / 3). None means that nothing is tuned.
    first_rung: int | None = None


def _scheduled(make: Callable[..., Any], decays: bool = True) -> Callable[[Knobs], Any]:
    return lambda k: make(k.schedule(k.rate, decays), weight_decay=k.weight_decay)


def _muon(k: Knobs) -> Any:
    def hidden(params: Any) -> Any:
        def numbers(path: Any, leaf: Array) -> Any:
            top = getattr(path[0], "key", None) or path[0].idx - len(params)
            if leaf.ndim < 2 or top in ("tokens", "places", "out", -1):
                return None
            return optax.contrib.MuonDimensionNumbers(
                tuple(range(leaf.ndim - 1)), leaf.ndim - 1
            )

        return jax.tree.map_with_path(numbers, params)

    return optax.contrib.muon(
        k.schedule(k.rate),
        weight_decay=k.weight_decay,
        adam_weight_decay=k.weight_decay,
        adam_learning_rate=k.schedule(k.adamw_rate),
        muon_weight_dimension_numbers=hidden,
    )


def _prodigy(k: Knobs) -> Any:
    return optax.contrib.prodigy(k.schedule(1.0), weight_decay=k.weight_decay)


def _auto(**options: Any) -> Method:
    return Method(
        lambda k: ol.lydia_auto(weight_decay=k.weight_decay, **options), ol.eval_params
    )


def _without_value(k: Knobs) -> Any:
    """`lydia_auto()` as a trainer calls it that cannot pass the loss."""
    auto = ol.lydia_auto(weight_decay=k.weight_decay)
    return optax.GradientTransformation(auto.init, auto.update)


def _fixed_momentum(k: Knobs) -> Any:
    """`lydia_auto()` with m = 1 - rate in the energy's place, and without restarts."""
    auto, free_rule = ol.lydia_auto(), formulas.free_rule

    def fixed(*arguments: Any) -> Any:
        lost, left, momentum = free_rule(*arguments)
        return lost, left, jnp.full_like(momentum, jnp.maximum(1 - k.rate, 0))

    update = mock.patch.object(formulas, "free_rule", fixed)(auto.update)
    # The jitted step would come from JAX's cache, without the patch.
    update = mock.patch.object(rule, "step", inspect.unwrap(rule.step))(update)
    return optax.GradientTransformationExtraArgs(auto.init, update)


METHODS = {
    "AdamW": Method(_scheduled(optax.adamw), first_rung=-7),
    "Muon": Method(_muon, first_rung=-6),
    "Prodigy": Method(_prodigy),
    "Schedule-Free": Method(
        _scheduled(optax.contrib.schedule_free_adamw, decays=False),
        optax.contrib.schedule_free_eval_params,
        first_rung=-6,
    ),
    "lydia_auto": _auto(),
    "without value": Method(_without_value, ol.eval_params),
    "rotate=False": _auto(rotate=False),
    "fixed momentum": Method(_fixed_momentum, ol.eval_params, first_rung=-3),
    "fixed rate": Method(
        lambda k: ol.lydia_auto(k.rate, weight_decay=k.weight_decay),
        ol.eval_params,
        first_rung=-7,
    ),
}
