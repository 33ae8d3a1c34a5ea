"""LYDIA for JAX: accelerated gradient descent whose momentum comes from its own energy."""

from optax_lydia import ode, problems, prox
from optax_lydia._base.status import Status
from optax_lydia._optimizers.auto.optimizer import lydia_auto
from optax_lydia._optimizers.evaluation import eval_params
from optax_lydia._optimizers.lydia import lydia
from optax_lydia._optimizers.lydia_adam import lydia_adam
from optax_lydia._optimizers.lydia_free import lydia_free
from optax_lydia._optimizers.lydia_preconditioned import lydia_preconditioned
from optax_lydia._optimizers.lydia_soap import lydia_soap
from optax_lydia._optimizers.scale_by_lydia import scale_by_lydia
from optax_lydia._optimizers.state import LydiaState
from optax_lydia._optimizers.upgrade.upgrade_state import upgrade_state
from optax_lydia._results.result import SweepResult
from optax_lydia._solver.minimize import Solution, minimize
from optax_lydia._sweep.settings.sampling import Choice, Range
from optax_lydia._sweep.sweep import sweep
from optax_lydia.problems import Problem

__version__ = "0.3.0"

__all__ = [
    "Choice",
    "LydiaState",
    "Problem",
    "Range",
    "Solution",
    "Status",
    "SweepResult",
    "eval_params",
    "lydia",
    "lydia_adam",
    "lydia_auto",
    "lydia_free",
    "lydia_preconditioned",
    "lydia_soap",
    "minimize",
    "ode",
    "problems",
    "prox",
    "scale_by_lydia",
    "sweep",
    "upgrade_state",
]
