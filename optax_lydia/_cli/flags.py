"""Flags and value formats that several verbs share."""

import argparse
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from optax_lydia._base import files
from optax_lydia._sweep.planning.axes import check_result_size
from optax_lydia._sweep.planning.trials import Choice, Range

_WORDS = {"true": True, "false": False, "none": None}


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
    """Makes sure, before the work, that it can be written and replaces nothing."""
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot use {options.out} as a folder: {error.strerror}. Choose another --out."
        ) from error
    for name in () if options.overwrite else names:
        files.check_free(
            options.out / name, "Choose another --out, or add --overwrite."
        )


def split(words: Iterable[str]) -> list[str]:
    """The items of a list that is written with spaces or commas."""
    return [item.strip() for word in words for item in word.split(",") if item.strip()]


def as_distribution(flag: str, words: list[str]) -> Range | Choice | None:
    """LOW:HIGH, with :linear or :integer after it, or choice:A,B, if the words are that."""
    text = " ".join(words).strip()
    if text.startswith("choice:"):
        return Choice(values(flag, [text.removeprefix("choice:")]))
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
    parts = [_numbers(flag, item) for word in split(words) for item in word.split()]
    return np.concatenate([np.empty(0), *parts])


def values(flag: str, words: Iterable[str]) -> list[Any]:
    """`numbers`, with whole ones kept whole, and true, false, none or any other word."""
    found: list[Any] = []
    for item in (item for word in split(words) for item in word.split()):
        if re.fullmatch(r"[-+]?\d{1,15}", item):
            found.append(int(item))
        elif item.isidentifier() and item.lower() not in ("nan", "inf", "infinity"):
            found.append(_WORDS.get(item.lower(), item))
        else:
            found += _numbers(flag, item).tolist()
    return found


def _numbers(flag: str, item: str) -> np.ndarray:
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
        return np.array(fields)
    if len(fields) != 3:
        raise malformed
    low, high, count = fields
    if not (0 < low <= high < math.inf and count >= 1 and count.is_integer()):
        raise malformed
    check_result_size(int(count), records=1)
    return np.geomspace(low, high, int(count))


def byte_count(text: str) -> int:
    """A size such as 500M or 2GiB."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?) ?([KMGT]?)(?:I?B)?", text.strip().upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 2G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
