"""Flags and value formats that several verbs share."""

import argparse
import contextlib
import math
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from optax_lydia._base import files
from optax_lydia._sweep.settings.options import check_result_size
from optax_lydia._sweep.settings.sampling import Choice, Range

_WORDS = {"true": True, "false": False, "none": None}
_LOCK = ".optax-lydia.lock"
# A sampled list is no part of the result, whose size is checked for the other lists.
_MOST_CHOICES = 2**20


def add_output(parser: argparse.ArgumentParser, default: str | None) -> None:
    """Adds --out and --overwrite."""
    where = default or "beside the input"
    parser.add_argument(
        "--out", type=Path, default=default, metavar="DIR", help=f"default: {where}"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results"
    )


def add_precision(parser: argparse.ArgumentParser) -> None:
    """Adds --float32."""
    parser.add_argument("--float32", action="store_true", help="instead of float64")


def claim_output(options: argparse.Namespace, names: Iterable[str]) -> None:
    """Makes sure, before the work, that it can be written and replaces nothing.

    A verb with --resume may find its own files there.
    """
    lock_output(options, names := list(names))
    if not getattr(options, "resume", False):
        refuse_earlier_results(options, names)


def lock_output(options: argparse.Namespace, names: Iterable[str]) -> None:
    """Keeps other commands out of --out until this one ends, and checks that it can write.

    It also deletes what a kill has left of these files.
    """
    out = options.out
    new_folders = [path for path in (out, *out.parents) if not os.path.lexists(path)]
    options.at_exit.callback(_remove_if_empty, new_folders)
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
        options.at_exit.enter_context(files.locked(out / _LOCK))
    except filelock.Timeout as error:
        raise OSError(
            f"Another optax-lydia command is writing to {out}. Wait for it to end, or "
            "choose another --out."
        ) from error
    except OSError as error:
        raise OSError(
            f"Cannot write to the folder {out}: {error.strerror}. Choose another --out."
        ) from error
    for name in names:
        files.remove_leftovers(out / name)


def refuse_earlier_results(options: argparse.Namespace, names: Iterable[str]) -> None:
    """Unless --overwrite allows it, none of these files may be there."""
    for name in () if options.overwrite else names:
        files.check_free(
            options.out / name, "Choose another --out, or add --overwrite."
        )


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


def split(words: Iterable[str]) -> list[str]:
    """The items of a list that is written with spaces or commas."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]


def as_distribution(flag: str, words: list[str]) -> Range | Choice | None:
    """LOW:HIGH, with :linear or :integer after it, or choice:A,B, if the words are that."""
    text = " ".join(words).strip()
    if text.startswith("choice:"):
        values = Values(flag, [text.removeprefix("choice:")])
        if len(values) > _MOST_CHOICES:
            raise ValueError(
                f"{flag} has {len(values):,} choices. Give LOW:HIGH to sample a range."
            )
        return Choice(values)
    fields = text.split(":")
    ends, kinds = fields[:2], set(fields[2:])
    try:
        low, high = map(float, ends)
    except ValueError:
        return None
    if not kinds <= {"linear", "integer"}:
        return None
    return Range(low, high, log="linear" not in kinds, integer="integer" in kinds)


def numbers(flag: str, words: Iterable[str]) -> np.ndarray:
    """Plain numbers and log-spaced LOW:HIGH:COUNT ranges, in the order given."""
    return Values(flag, words).numbers()


class Values:
    """The list that a flag gives. Its length is known before its ranges are spelled out."""

    def __init__(self, flag: str, words: Iterable[str]) -> None:
        self._flag = flag
        self._items = [item for word in split(words) for item in word.split()]

    def __len__(self) -> int:
        ranges = [_fields(self._flag, item) for item in self._items if ":" in item]
        count = len(self._items) + sum(int(fields[2]) - 1 for fields in ranges)
        check_result_size(count, records=1)
        return count

    def __iter__(self) -> Iterator[Any]:
        """Numbers, with whole ones kept whole, and true, false, none or any other word."""
        for item in self._items:
            if re.fullmatch(r"[-+]?\d{1,15}", item):
                yield int(item)
            elif item.isidentifier() and item.lower() not in ("nan", "inf", "infinity"):
                yield _WORDS.get(item.lower(), item)
            else:
                yield from self._numbers(item).tolist()

    def numbers(self) -> np.ndarray:
        """The numbers of a flag that takes nothing but numbers."""
        return (
            np.concatenate(list(map(self._numbers, self._items)))
            if self
            else np.empty(0)
        )

    def _numbers(self, item: str) -> np.ndarray:
        low, *more = _fields(self._flag, item)
        return np.geomspace(low, more[0], int(more[1])) if more else np.array([low])


def _fields(flag: str, item: str) -> list[float]:
    """One number, or LOW, HIGH and COUNT."""
    malformed = ValueError(
        f"{flag}: {item!r} is malformed. Give numbers, such as 0.01,0.1, or a range "
        "LOW:HIGH:COUNT with 0 < LOW <= HIGH and a whole COUNT of 1 or more, such as "
        "1e-4:1:64. For --trials, give LOW:HIGH alone, with :linear or :integer after it if "
        "you like, or choice:A,B."
    )
    try:
        fields = [float(field) for field in item.split(":")]
    except ValueError:
        raise malformed from None
    if len(fields) == 1:
        return fields
    if len(fields) != 3:
        raise malformed
    low, high, count = fields
    if not (0 < low <= high < math.inf and count >= 1 and count.is_integer()):
        raise malformed
    return fields


def byte_count(text: str) -> float:
    """A size such as 500M or 2GiB."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?) ?([KMGT]?)(?:I?B)?", text.strip().upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 2G")
    return float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")
