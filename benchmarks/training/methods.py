"""The optimizers that the training benchmark compares, each set up as its authors advise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

import optax_lydia as ol


class Knobs(NamedTuple):
    """What a run may set. The rates are traced, so that a method compiles once."""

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


def _schedule_free_plus(k: Knobs) -> Any:
    """As its author's reference code advises, with the warm-up of the other peers.

    The rate is a factor on its Polyak step, and is 1 unless it is tuned.
    """
    from rollfast import schedule_free_adam  # It needs Python 3.12.

    return schedule_free_adam(
        learning_rate=k.rate,
        total_steps=k.steps,
        warmup_fraction=0.05,
        decay_fraction=0.0,
        weighting_mode="power",
        weight_decay=k.weight_decay,
        schedule_free_plus=True,
        sf_c_warmup=k.steps // 10,
        sf_b1_anneal_steps=k.steps,
        polyak_beta=0.9,
    )


def _schedule_free_plus_average(state: Any, params: Any) -> Any:
    from rollfast import schedule_free_eval_params

    return schedule_free_eval_params(state, params)


def _auto(value: bool = True, knows_end: bool = False, **options: Any) -> Method:
    """`lydia_auto`. If it knows the end, it is read at the plain `params`."""

    def make(k: Knobs) -> Any:
        total_steps = k.steps if knows_end else None
        auto = ol.lydia_auto(
            total_steps=total_steps, weight_decay=k.weight_decay, **options
        )
        return auto if value else optax.GradientTransformation(auto.init, auto.update)

    return Method(make) if knows_end else Method(make, ol.eval_params)


METHODS = {
    "AdamW": Method(_scheduled(optax.adamw), first_rung=-7),
    "Muon": Method(_muon, first_rung=-6),
    "Prodigy": Method(_prodigy),
    "Schedule-Free": Method(
        _scheduled(optax.contrib.schedule_free_adamw, decays=False),
        optax.contrib.schedule_free_eval_params,
        first_rung=-6,
    ),
    "ScheduleFree+": Method(_schedule_free_plus, _schedule_free_plus_average),
    "ScheduleFree+, tuned": Method(
        _schedule_free_plus, _schedule_free_plus_average, first_rung=-2
    ),
    "lydia_auto": _auto(),
    "no value": _auto(value=False),
    "total_steps": _auto(knows_end=True),
    "total_steps, no value": _auto(value=False, knows_end=True),
    "rotate=False": _auto(rotate=False),
}
