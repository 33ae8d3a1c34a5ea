"""Text for users' values that is the same in every process."""

import functools
import hashlib
import inspect
import re
import sysconfig
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_DIGEST = re.compile(r" #[0-9a-f]{6}")
_LITERALS = (bool, int, float, complex, str, bytes, type(None))
# How many levels of attributes and helpers are followed. It also ends circles.
_DEPTH = 8


def distinct(labels: Iterable[str]) -> list[str]:
    """The labels, with a number after each repeated one."""
    taken: dict[str, None] = {}
    copies: dict[str, int] = {}
    for label in labels:
        numbered = label
        while numbered in taken:
            copies[label] = copies.get(label, 1) + 1
            numbered = f"{label} ({copies[label]})"
        taken[numbered] = None
    return list(taken)


def of_values(values: Sequence[Any]) -> list[str]:
    """A label for each value. Where its name does not tell, a digest follows it."""
    names = [_name(value, _DEPTH) for value in values]
    labels = []
    for name, value in zip(names, values, strict=True):
        namesakes = [v for n, v in zip(names, values, strict=True) if n == name]
        is_shared = len(namesakes) > 1 and len(set(map(digest, namesakes))) > 1
        if not (is_shared or "<lambda>" in name):
            labels.append(name)
        elif isinstance(value, _LITERALS):
            labels.append(repr(value))
        else:
            labels.append(f"{name} #{digest(value)[:6]}")
    return distinct(labels)


def bare(label: Any) -> Any:
    """A label without its digest."""
    return _DIGEST.sub("", label) if isinstance(label, str) else label


def by_position(values: Iterable[Any]) -> list[str]:
    """The labels in the folders and the studies of earlier releases."""
    return distinct(str(getattr(value, "__name__", value)) for value in values)


def digest(value: Any) -> str:
    """Stands for a value, with the code and the settings of the user's functions in it."""
    parts = "\0".join(_contents(value, _DEPTH, set()))
    return hashlib.sha256(parts.encode(errors="replace")).hexdigest()[:32]


def _name(value: Any, depth: int) -> str:
    if hasattr(value, "__name__"):
        return str(value.__name__)
    if isinstance(value, set | frozenset):  # Its order changes between processes.
        return f"{{{', '.join(sorted(_name(item, depth - 1) for item in value))}}}"
    if isinstance(value, str) or not _ADDRESS.search(str(value)):
        return str(value)
    name, fields = type(value).__name__, getattr(value, "__dict__", {})
    items: tuple[Any, ...] = ()
    if depth <= 0:
        return name
    if isinstance(value, functools.partial):
        name, items, fields = _name(value.func, depth - 1), value.args, value.keywords
    elif isinstance(value, tuple | list):
        name, items = "", tuple(value)
    elif isinstance(value, Mapping):
        fields = value
    parts = [_name(item, depth - 1) for item in items]
    parts += [
        f"{key}={_name(item, depth - 1)}"
        for key, item in fields.items()
        if not str(key).startswith("_")
    ]
    return f"{name}({', '.join(parts)})"


def _contents(value: Any, depth: int, seen: set[int]) -> Iterator[str]:
    if isinstance(value, _LITERALS):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        if isinstance(value, jax.Array):
            value = optax.tree.unwrap_random_key_data(value)
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        if array.dtype != object:
            yield hashlib.sha256(array.tobytes()).hexdigest()
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest, value))
    else:
        yield str(getattr(value, "__name__", type(value).__name__))
        if depth > 0 and id(value) not in seen:
            for part in _parts(value):
                yield from _contents(part, depth - 1, seen | {id(value)})


def _parts(value: Any) -> list[Any]:
    """What a container, a function or another object consists of."""
    module = str(getattr(value, "__module__", ""))
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if module.startswith("optax_lydia.") and inspect.isfunction(value):
        return []  # A release may rearrange our code.
    if inspect.isfunction(value):
        return [module, *_parts_of_function(value)]
    if inspect.iscode(value):
        return [value.co_code, *value.co_names, *value.co_consts]
    if inspect.isclass(value) or inspect.ismodule(value):
        return [module]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    text = _ADDRESS.sub("", repr(value)) if not hasattr(value, "__dict__") else ""
    call = type(value).__call__ if callable(value) else None
    return [text, getattr(value, "__dict__", None), call]


def _parts_of_function(fn: Any) -> list[Any]:
    """A function's defaults and closure, and its code and globals unless it is a library's."""
    parts = [fn.__defaults__, fn.__kwdefaults__]
    for cell in fn.__closure__ or ():
        try:
            parts.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            continue
    if _is_installed(fn.__code__.co_filename):
        return parts
    names = list(_names_in(fn.__code__))
    parts.append(fn.__code__)
    for used in (fn.__globals__[name] for name in names if name in fn.__globals__):
        parts.append(used)
        file = getattr(used, "__file__", None) if inspect.ismodule(used) else None
        if file and not _is_installed(file):
            parts += [vars(used)[name] for name in names if name in vars(used)]
    return parts


def _names_in(code: Any) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names_in(inner)


def _is_installed(file: str) -> bool:
    is_pythons = file.startswith(sysconfig.get_path("stdlib"))
    return is_pythons or "site-packages" in file or "dist-packages" in file
