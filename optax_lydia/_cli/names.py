"""Finding the problems and methods that a command line names."""

import dataclasses
import functools
import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import optax

from optax_lydia import problems
from optax_lydia._base.checks import unknown_name
from optax_lydia._sweep.methods.method import NAMED
from optax_lydia._sweep.settings.options import labelled
from optax_lydia.problems import Problem


class Finder:
    """Looks names up, and runs each of the user's files once."""

    def __init__(self) -> None:
        self._files: dict[Path, dict[str, Any]] = {}

    def problems(self, word: str) -> list[Problem]:
        """The problems that a built-in name or file.py:name stands for.

        In a file that is a Problem, a list or a mapping of them, or a function that
        returns any of those.
        """
        if not _names_a_file(word):
            return [problems.get(word)]
        path, name, found = self._from_file(word)
        if _needs_no_arguments(found):
            found = _users_code(path, found)
        if isinstance(found, Problem):
            return [dataclasses.replace(found, name=found.name or name)]
        if not isinstance(found, Mapping | list | tuple):
            raise TypeError(
                f"{word} is a {type(found).__name__}, not a Problem. Define it as "
                "optax_lydia.Problem(fn, x0), or as a list or a dict of those."
            )
        named = []
        for label, item in labelled("problems", found).items():
            problem = problems.get(item) if isinstance(item, str) else item
            if not isinstance(problem, Problem):
                raise TypeError(
                    f"{word} holds a {type(item).__name__}, not a Problem. Define each as "
                    "optax_lydia.Problem(fn, x0)."
                )
            named.append(dataclasses.replace(problem, name=label))
        return named

    def method(self, word: str) -> tuple[str, Any]:
        """The label and the method for a built-in name, an Optax name or file.py:name."""
        if _names_a_file(word):
            return self._from_file(word)[1:]
        if word in NAMED:
            return word, word
        known = optax_optimizers()
        name = word.removeprefix("optax.").removeprefix("contrib.")
        if name not in known and _is_a_part(name):
            raise ValueError(
                f"Optax's {name} is no optimizer that a step size alone can build. Use it "
                "in a function of the step size, and name that as file.py:factory."
            )
        if name not in known:
            error = unknown_name("method", word, NAMED, also=known)
            raise ValueError(f"{error} Optax's optimizers work too, such as adam.")
        return name, known[name]

    def schedule(self, word: str) -> Any:
        """A name that the library knows, or file.py:name."""
        return self._from_file(word)[2] if _names_a_file(word) else word

    def _from_file(self, word: str) -> tuple[Path, str, Any]:
        file, _, name = word.rpartition(":")
        if not file or not name.isidentifier():
            file = word.rstrip(":")
            raise ValueError(
                f"{word} lacks the name to take from it. Write {file}:name."
            )
        path = Path(file).expanduser()
        if not path.is_file():
            raise FileNotFoundError(
                f"There is no file {path}. Check the path in {word}."
            )
        if path not in self._files:
            # As under `python file.py`, the file can import its neighbours.
            sys.path.insert(0, str(path.resolve().parent))
            self._files[path] = _users_code(path, lambda: runpy.run_path(str(path)))
        defined = self._files[path]
        if name not in defined:
            public = [
                key for key, value in defined.items() if isinstance(value, Problem)
            ]
            others = [key for key in defined if not key.startswith("_")]
            raise ValueError(f"{path}: {unknown_name('name', name, public or others)}")
        return path, name, defined[name]


def optax_optimizers() -> dict[str, Callable[..., Any]]:
    """The functions of Optax that make an optimizer from a learning rate."""
    return {
        name: member
        for name, member in _exports().items()
        if not name.startswith("scale_by")
        and next(iter(inspect.signature(member).parameters), "").endswith(
            "learning_rate"
        )
    }


def _exports() -> dict[str, Callable[..., Any]]:
    return {
        name: member
        for name, member in {**vars(optax.contrib), **vars(optax)}.items()
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, functools.partial))
    }


def _is_a_part(name: str) -> bool:
    return name in _exports() or name == "MultiSteps"


def _names_a_file(word: str) -> bool:
    return ":" in word or word.endswith(".py")


def _needs_no_arguments(found: Any) -> bool:
    try:
        inspect.signature(found).bind()
    except (TypeError, ValueError):
        return False
    return True


def _users_code(path: Path, action: Callable[[], Any]) -> Any:
    """Runs code from the user's file, and reports a failure as one line."""
    # A file that parses its command line must not see ours.
    ours, sys.argv = sys.argv, [str(path)]
    try:
        return action()
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}," if lines else path
        raise ValueError(
            f"{where} raised {type(error).__name__}: {error}. Fix it, then try again."
        ) from error
    finally:
        sys.argv = ours
