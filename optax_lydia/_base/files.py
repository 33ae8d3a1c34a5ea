"""Writing files without losing what was there."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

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
def writing(path: PathLike, overwrite: bool, text: bool = False) -> Iterator[IO[Any]]:
    """Opens a temporary file that takes the place of `path` once it is whole."""
    path = Path(path)
    if not overwrite:
        check_free(path, "Choose another path, or pass overwrite=True.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    options: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if text else {}
    try:
        with open(temporary, "x" if text else "xb", **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
