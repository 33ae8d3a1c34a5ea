"""JAX's process-wide settings. Only the command line touches them."""

import argparse
import sys

import jax
import numpy as np


def add_distributed_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that `join_cluster` reads."""
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument(
        "--distributed",
        action="store_true",
        help="let JAX detect the cluster (Slurm, Open MPI, Cloud TPU, Kubernetes)",
    )
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="address of process 0"
    )
    group.add_argument("--num-processes", type=int, metavar="N")
    group.add_argument("--process-id", type=int, metavar="I", help="from 0 to N - 1")


def join_cluster(options: argparse.Namespace) -> None:
    """Starts `jax.distributed` if the flags ask for it."""
    address, count, index = (
        options.coordinator,
        options.num_processes,
        options.process_id,
    )
    if (address, count, index) == (None, None, None):
        if options.distributed:
            jax.distributed.initialize()
        return
    host, _, port = (address or "").rpartition(":")
    if not (host and port.isdigit()) or index is None or not 0 <= index < (count or 0):
        raise ValueError(
            "Several hosts need all of --coordinator HOST:PORT, --num-processes N and "
            "--process-id I, with I from 0 to N - 1."
        )
    # JAX listens on every interface by default, which a loopback job does not need.
    loopback = host in ("localhost", "127.0.0.1", "[::1]")
    jax.distributed.initialize(
        address,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address if loopback else None,
    )


def set_precision(float32: bool = False) -> None:
    """Turns float64 on, unless it is unwanted or the device lacks it."""
    jax.config.update("jax_enable_x64", not float32)
    if not float32 and not _has_float64():
        jax.config.update("jax_enable_x64", False)
        kind = jax.local_devices()[0].device_kind
        print(f"note: {kind} lacks float64, so this runs in float32.", file=sys.stderr)


def _has_float64() -> bool:
    # A TPU accepts float64, but emulates it slowly and with float32's range.
    if jax.default_backend() == "tpu":
        return False
    try:
        return float(jax.device_put(np.float64(1)) + 2.0**-40) > 1
    except RuntimeError:
        return False
