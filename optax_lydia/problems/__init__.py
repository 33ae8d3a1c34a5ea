"""Functions to minimize: your own as a `Problem`, and built-in ones by name."""

from optax_lydia.problems._catalog import get, names
from optax_lydia.problems._problem import Problem

__all__ = ["Problem", "get", "names"]
