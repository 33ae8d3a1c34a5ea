"""List the built-in problems and methods."""

import argparse

from optax_lydia._base.text import table
from optax_lydia._sweep.methods.method import NAMED
from optax_lydia.problems._catalog import BUILDERS


def add_flags(parser: argparse.ArgumentParser) -> None:
    """The verb has no arguments."""


def run(options: argparse.Namespace) -> None:
    """Prints both lists, without building a problem."""
    problems = [(name, builder.__doc__) for name, builder in BUILDERS.items()]
    print(table(["problem", "what it is"], problems))
    print("Your own: file.py:name, where name is an optax_lydia.Problem.\n")
    print(
        table(["method", "what it is"], [(name, m.about) for name, m in NAMED.items()])
    )
    print("Optax's optimizers by name, such as adam. Your own: file.py:factory.")
