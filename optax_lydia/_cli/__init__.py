"""The `optax-lydia` command. Each verb has a module with `add_flags` and `run`."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Sequence

from optax_lydia import _platform
from optax_lydia._cli import bench, listing, paper, plot, sweep

_VERBS = {"sweep": sweep, "list": listing, "plot": plot, "paper": paper, "bench": bench}
_INTERRUPTED = 128 + signal.SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    parser = argparse.ArgumentParser(
        prog="optax-lydia", description="Compare LYDIA with other first-order methods."
    )
    version = _platform.versions()["optax-lydia"]
    parser.add_argument("--version", action="version", version=version)
    verbs = parser.add_subparsers(dest="verb", required=True)
    for name, verb in _VERBS.items():
        verb.add_flags(
            verbs.add_parser(name, help=verb.__doc__, description=verb.__doc__)
        )
    # argparse takes -1e-3 for a flag. Behind a space it is a value, and gets its error.
    words = sys.argv[1:] if argv is None else argv
    options = parser.parse_args(
        [re.sub(r"^(?=-(\.?\d|inf))", " ", word) for word in words]
    )
    try:
        _VERBS[options.verb].run(options)
    except (ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        if os.environ.get("OPTAX_LYDIA_TRACEBACK"):
            raise
        print(f"optax-lydia: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        hint = " Add --resume to do the rest." if options.verb == "sweep" else ""
        print(f"\noptax-lydia: interrupted.{hint}", file=sys.stderr, flush=True)
        return _INTERRUPTED
    return 0


def console() -> None:
    """The entry point of the installed script."""
    status = main()
    if status == _INTERRUPTED:
        # An ordinary exit would wait until the running program has finished.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
