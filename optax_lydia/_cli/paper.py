"""Draw the paper's five figures, and compare the results with its statements."""

import argparse

from optax_lydia._base.extras import require
from optax_lydia._cli import flags, runtime
from optax_lydia._paper import reproduce


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declares the verb's arguments."""
    flags.add_output(parser, "results/paper")


def run(options: argparse.Namespace) -> None:
    """Computes everything anew, and writes the pictures and their data."""
    require("plot", "Drawing the figures")
    require("ode", "Figure 1")
    flags.claim_output(options, reproduce.FILES)
    runtime.set_precision()
    print(reproduce.reproduce(options.out))
    print(f"\nWrote {options.out}/figure1 to figure5, each as .png and .csv")
