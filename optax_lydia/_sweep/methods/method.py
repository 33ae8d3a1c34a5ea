"""The methods that a sweep knows by name, and users' own Optax factories."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from jax.typing import ArrayLike

from optax_lydia._base.checks import check_number, unknown_name
from optax_lydia._optimizers.auto.optimizer import lydia_auto
from optax_lydia._optimizers.lydia import lydia
from optax_lydia._optimizers.lydia_adam import lydia_adam
from optax_lydia._optimizers.lydia_free import lydia_free
from optax_lydia._optimizers.lydia_soap import lydia_soap
from optax_lydia._optimizers.nag import nag
from optax_lydia._sweep.methods.specialized import Specialized

Factory = Callable[..., Any]

# The optimizers that take the minimum of the loss, and what they call it.
_TAKE_F_MIN: list[tuple[Factory, str]] = [
    (lydia, "f_min"),
    (optax.polyak_sgd, "f_min"),
    (optax.contrib.momo, "lower_bound"),
    (optax.contrib.momo_adam, "lower_bound"),
]
_UNFIT: list[tuple[Factory, str]] = [
    (optax.contrib.dpsgd, "it needs a gradient for each example, and not their mean"),
    (optax.contrib.sophia, "it needs the loss as obj_fn=, for Hessian-vector products"),
]


class Method(NamedTuple):
    """How to build one optimizer, and how to step it."""

    factory: Factory
    about: str = ""
    name: str | None = None  # None for a user's factory
    gets_value_fn: bool = True
    specialized: Specialized | None = (
        None  # faster than the Optax loop, where it applies
    )
    leaves_out: frozenset[str] = frozenset()  # the arguments that belong to a problem
    has_step_size: bool = True  # If not, the factory is called without one.

    @property
    def f_min_as(self) -> str | None:
        """The factory's keyword for the minimum, unless its owner has set that."""
        keyword = _look_up(self.factory, _TAKE_F_MIN)
        return None if keyword in getattr(self.factory, "keywords", ()) else keyword

    def build(
        self, step_size: Any, f_min: ArrayLike, grid: dict[str, Any]
    ) -> optax.GradientTransformationExtraArgs:
        """The optimizer for one run."""
        options = {self.f_min_as: f_min, **grid} if self.f_min_as else grid
        positional = [step_size] if self.has_step_size else []
        optimizer = self.factory(*positional, **options)
        if isinstance(optimizer, optax.MultiSteps):
            return optax.GradientTransformationExtraArgs(
                optimizer.init, optimizer.update
            )
        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"The factory returned a {type(optimizer).__name__}, not an Optax "
                "optimizer. Pass a function of the step size, such as optax.adam."
            )
        return optax.with_extra_args_support(optimizer)

    def takes(self, argument: str) -> bool:
        """Whether a grid can vary this argument of the factory."""
        if argument in self.leaves_out:
            return False
        if self.names(argument):
            return True
        parameters = inspect.signature(self.factory).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return takes_any and argument not in parameters

    def names(self, argument: str) -> bool:
        """Whether the factory asks for it by name, and not through `**options`."""
        names = list(inspect.signature(self.factory).parameters)
        return argument in (names[1:] if self.has_step_size else names)


def _heavy_ball(
    learning_rate: ArrayLike,
    *,
    momentum: ArrayLike = 0.9,
    weight_decay: ArrayLike = 0.0,
) -> optax.GradientTransformation:
    check_number("momentum", momentum, least=0)
    return optax.chain(
        _gd(learning_rate, weight_decay=weight_decay), optax.trace(momentum)
    )


def _gd(
    learning_rate: ArrayLike, *, weight_decay: ArrayLike = 0.0
) -> optax.GradientTransformation:
    check_number("weight_decay", weight_decay, least=0)
    return optax.chain(
        optax.add_decayed_weights(weight_decay), optax.sgd(learning_rate)
    )


def _lydia(about: str, **options: Any) -> Method:
    return Method(functools.partial(lydia, **options), about)


def _look_up(factory: Factory, table: list[tuple[Factory, str]]) -> str | None:
    fn = factory.func if isinstance(factory, functools.partial) else factory
    return next((entry for known, entry in table if known is fn), None)


NAMED = {
    name: method._replace(name=name)
    for name, method in {
        "lydia": Method(
            lydia,
            "the paper's Algorithm 1, exactly",
            specialized=Specialized("paper", restart=False, trusts_f_min=True),
        ),
        "lydia_restart": Method(
            functools.partial(lydia, restart=True),
            "Algorithm 1 with gradient restarts",
            specialized=Specialized("paper", restart=True, trusts_f_min=True),
        ),
        "lydia_one_eval": Method(
            lydia, "Algorithm 1 with a bound for its second loss", gets_value_fn=False
        ),
        "lydia_heavy_ball": _lydia(
            "the gradient at x_k: nesterov=False", nesterov=False
        ),
        "lydia_unnormalized": _lydia(
            "m = 1 - sqrt(s E): normalize=False", normalize=False
        ),
        "lydia_free": Method(
            lydia_free,
            "LYDIA without the minimum or the loss",
            specialized=Specialized("free", restart=True),
        ),
        "lydia_auto": Method(
            lydia_auto, "for networks; the step size takes its own rate's place"
        ),
        "lydia_own_rate": Method(
            functools.partial(lydia_auto, learning_rate=None),
            "lydia_auto with its own rate; it runs once, whatever the step sizes",
        ),
        "lydia_adam": Method(lydia_adam, "LYDIA in Adam's metric, for networks"),
        "lydia_soap": Method(lydia_soap, "LYDIA in SOAP's metric, for networks"),
        "nag": Method(
            nag,
            "Nesterov's method, m = k / (k + a) with a = 3.1",
            specialized=Specialized("nag", restart=False),
        ),
        "nag_restart": Method(
            functools.partial(nag, restart=True),
            "Nesterov's method with gradient restarts",
            specialized=Specialized("nag", restart=True),
        ),
        "heavy_ball": Method(_heavy_ball, "Polyak's heavy ball, momentum = 0.9"),
        "gd": Method(_gd, "gradient descent"),
    }.items()
}


def resolve(method: str | Factory, with_step_sizes: bool) -> Method:
    """The method for a name or a factory, in a sweep with or without step sizes."""
    found = _look_up_method(method)
    if with_step_sizes and _takes_positional(found.factory):
        return found
    return found._replace(has_step_size=False, specialized=None)


def _takes_positional(factory: Factory) -> bool:
    try:
        inspect.signature(factory).bind_partial(1.0)
    except TypeError:
        return False
    except ValueError:  # Python cannot tell for some functions that are written in C.
        return True
    return True


def _look_up_method(method: str | Factory) -> Method:
    if isinstance(method, str):
        if method not in NAMED:
            raise unknown_name("method", method, NAMED)
        return NAMED[method]
    if not callable(method):
        raise TypeError(
            f"A method must be a name or a factory, but got a {type(method).__name__}. "
            "Pass a function of the step size: optax.adam, not optax.adam(0.1)."
        )
    if reason := _look_up(method, _UNFIT):
        name = getattr(method, "func", method).__name__
        raise ValueError(
            f"A sweep cannot run {name}: {reason}. Choose another method, or train with "
            "it in a loop of your own."
        )
    return Method(method)
