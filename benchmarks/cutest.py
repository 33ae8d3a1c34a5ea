"""CUTEst's unconstrained problems, from the package sif2jax.

Importing that package whole takes minutes, so this loads only the files that are needed.
"""

import importlib.util
import pkgutil
import sys
import warnings
from typing import Any

_PACKAGE = "sif2jax.cutest._unconstrained_minimisation"


def module(name: str) -> Any:
    """One file of sif2jax, without the code of the packages around it."""
    parts = _PACKAGE.split(".")
    for package in (".".join(parts[:count]) for count in range(1, len(parts) + 1)):
        if package not in sys.modules:
            spec = importlib.util.find_spec(package)
            assert spec is not None, "Install the bench extra."
            sys.modules[package] = importlib.util.module_from_spec(spec)
    return importlib.import_module(f"{_PACKAGE}.{name}")


def small_problems(count: int, most_variables: int) -> list[Any]:
    """So many, at even distances in the alphabetical list of those that are small enough."""
    module("beale")  # This makes the package, whose files are listed next.
    found = []
    for file in pkgutil.iter_modules(sys.modules[_PACKAGE].__path__):
        with warnings.catch_warnings(action="ignore"):  # Equinox warns of some classes.
            make = getattr(module(file.name), file.name.upper(), None)
            if make is not None and (problem := make()).y0.size <= most_variables:
                found.append(problem)
    return [found[i * len(found) // count] for i in range(count)]
