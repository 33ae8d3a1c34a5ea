"""Writing files without losing what was there."""

import contextlib
import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import filelock

PathLike = str | os.PathLike[str]


def check_free(path: Path, remedy: str) -> None:
    """Refuses a path that holds something."""
    if path.exists() and (path.is_dir() or path.stat().st_size > 0):
        raise FileExistsError(f"{path} already exists. {remedy}")


def newer_format(path: PathLike, found: int, known: int) -> ValueError:
    """The error for a file that a later release wrote."""
    return ValueError(
        f"{path} has the newer format version {found}, and this release reads up to "
        f"{known}. Upgrade optax-lydia."
    )


@contextlib.contextmanager
def naming_errors(what: PathLike) -> Iterator[None]:
    """Makes the error of a write name its file, as that of a full disk does not."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename is not None:
            raise
        raise OSError(error.errno, error.strerror, str(what)) from error


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Holds a lock file, or raises `filelock.Timeout`. A kill releases the lock."""
    with filelock.FileLock(path, blocking=False):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # Windows keeps a file that is open.
                path.unlink()


def remove_leftovers(path: Path) -> None:
    """Deletes the temporary files that a kill has left of `writing(path)`."""
    path = Path(os.path.realpath(path))
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: PathLike, overwrite: bool, text: bool = False) -> Iterator[IO[Any]]:
    """Opens a temporary file that takes the place of `path` once it is whole.

    A link is followed, and the old file's mode is kept. A pipe or a device cannot be
    replaced, and is written to as it is.
    """
    path = Path(path)
    if not overwrite:
        check_free(path, "Choose another path, or pass overwrite=True.")
    options: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if text else {}
    kind = "" if text else "b"
    if path.exists() and not path.is_file():
        with naming_errors(path), open(path, f"w{kind}", **options) as file:
            yield file
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with naming_errors(path), open(temporary, f"x{kind}", **options) as file:
            if path.exists():
                _take_over_access(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _take_over_access(old: Path, new: Path) -> None:
    status = old.stat()
    # Only root may give a file away, and Windows has no owners of this kind.
    for owner in (-1, status.st_uid):
        with contextlib.suppress(AttributeError, OSError):
            os.chown(new, owner, status.st_gid)
    with contextlib.suppress(PermissionError):  # Some file systems have no modes.
        shutil.copymode(old, new)
