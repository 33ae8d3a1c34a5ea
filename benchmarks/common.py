"""Set-up and printing for the benchmarks."""

import subprocess
import sys
from collections.abc import Iterable, Sequence

import numpy as np

from optax_lydia._base import platform
from optax_lydia._cli import runtime


def start(float32: bool = False) -> None:
    """Configures JAX as the command does, and says what the figures come from."""
    runtime.set_precision(float32)
    print(f"JAX {platform.versions()['jax']}, {platform.device()}\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a Markdown table, each row as soon as it is measured."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def in_a_new_process(module: str, argument: str) -> str:
    """What a module prints. A shell stands between, or it would inherit our peak memory."""
    command = ["sh", "-c", '"$0" -m "$1" "$2"; exit', sys.executable, module, argument]
    return subprocess.check_output(command, text=True)


def geometric_mean(values: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    return np.exp(np.log(values).mean(axis=0))
