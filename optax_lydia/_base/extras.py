"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType

_MODULES = {
    "plot": "matplotlib.figure",
    "data": "sklearn.datasets",
    "ode": "diffrax",
    "xarray": "xarray",
    "pandas": "pandas",
    "optuna": "optuna",
}


def require(extra: str, purpose: str) -> ModuleType:
    """Imports the module that an extra provides, or says how to install it."""
    try:
        return importlib.import_module(_MODULES[extra])
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the extra optax-lydia[{extra}] ({error}). In a clone of "
            f'optax-lydia, run: pip install ".[{extra}]"'
        ) from error
