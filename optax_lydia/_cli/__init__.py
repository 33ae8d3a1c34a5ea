"""The `optax-lydia` command. Each verb has a module with `add_flags` and `run`."""

import argparse
import contextlib
import errno
import os
import re
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Sequence

from optax_lydia._base import platform
from optax_lydia._cli import bench, listing, paper, plot, sweep

_VERBS = {"sweep": sweep, "list": listing, "plot": plot, "paper": paper, "bench": bench}
_MISTAKES = (ImportError, MemoryError, OSError, OverflowError, TypeError, ValueError)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    parser = argparse.ArgumentParser(
        prog="optax-lydia", description="Compare LYDIA with other first-order methods."
    )
    version = platform.versions()["optax-lydia"]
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
        with warnings.catch_warnings(), contextlib.ExitStack() as options.at_exit:
            warnings.showwarning = _show_warning
            _VERBS[options.verb].run(options)
    except _MISTAKES as error:
        if os.environ.get("OPTAX_LYDIA_TRACEBACK"):
            raise
        print(f"optax-lydia: error: {_in_words(error, options)}", file=sys.stderr)
        return 2
    return 0


def _in_words(error: Exception, options: argparse.Namespace) -> str:
    if not (isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)):
        return str(error)
    again = "add --resume to do the rest" if hasattr(options, "resume") else "try again"
    return (
        f"Cannot write {error.filename or 'its output'}: {error.strerror}. Free some "
        f"space, and then {again}."
    )


def _show_warning(message: Warning | str, *origin: object, **more: object) -> None:
    print(f"optax-lydia: warning: {message}", file=sys.stderr)


def console() -> None:
    """The entry point of the installed script."""
    # Python runs signal handlers only once a compiled program has returned, which can
    # take long. It reports the signal on this socket at once.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_exit_on_interrupt, args=(reader,), daemon=True).start()
    sys.exit(main())


def _exit_on_interrupt(reader: socket.socket) -> None:
    while signal.SIGINT not in reader.recv(64):
        pass
    can_resume = sys.argv[1:2] in (["sweep"], ["bench"])
    hint = " Add --resume to do the rest." if can_resume else ""
    print(f"\noptax-lydia: interrupted.{hint}", file=sys.stderr, flush=True)
    # Every file is written atomically, so there is nothing to wait for.
    os._exit(128 + signal.SIGINT)
