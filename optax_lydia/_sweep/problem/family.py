"""Problems whose traced functions are one program, on arrays of the same types."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax

from optax_lydia._base import trees
from optax_lydia._sweep.problem.workload import Workload


class Family:
    """The workloads of its members. A single problem is a family of one."""

    def __init__(self, label: str, members: Sequence[Workload]) -> None:
        self.label, self.members = label, members  # The label is the first member's.
        first, self._structure = jax.tree.flatten(members[0])
        self._leaves = [first, *map(jax.tree.leaves, members[1:])]
        self._differs = [
            any(leaves[i] is not leaf for leaves in self._leaves)
            for i, leaf in enumerate(first)
        ]
        # Each has None where the other has an array.
        differing, self.common = trees.split(members[0], self._differs)
        self.member_bytes = trees.nbytes(differing)
        self._shares_starts = members[0].x0 is None and not jax.tree.leaves(
            differing.init
        )
        self._start = functools.lru_cache(maxsize=1)(
            lambda i, seed: members[i].start(seed)
        )

    def stacked(self, members: Sequence[int]) -> Workload:
        """The arrays in which members differ, on a new first axis, and None for the rest."""
        leaves = [
            _stack([self._leaves[member][i] for member in members]) if differs else None
            for i, differs in enumerate(self._differs)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def start(self, member: int, seed: Any) -> tuple[Any, Any, Any]:
        """`Workload.start`. It remembers the last one."""
        return self._start(0 if self._shares_starts else member, seed)

    def starts(
        self, members: np.ndarray, seeds: np.ndarray, part: Any = slice(3)
    ) -> Any:
        """A part of the starts, on the host with the axes of `seeds` in front.

        Random keys are there as their data.
        """
        pairs = zip(members.ravel().tolist(), seeds.ravel(), strict=True)
        sources = [
            (0 if self._shares_starts else member, seed) for member, seed in pairs
        ]
        each = {
            source: jax.device_get(
                optax.tree.unwrap_random_key_data(self.start(*source)[part])
            )
            for source in dict.fromkeys(sources)
        }
        in_order = map(each.get, sources)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *in_order)
        return jax.tree.map(lambda a: a.reshape(*seeds.shape, *a.shape[1:]), stacked)


def _stack(arrays: list[Any]) -> Any:
    """The arrays stacked on the host. Random keys are stacked on a device."""
    if not jax.dtypes.issubdtype(arrays[0].dtype, jax.dtypes.prng_key):
        return np.array(list(map(np.asarray, arrays)))
    data = _stack(optax.tree.unwrap_random_key_data(arrays))
    return jax.random.wrap_key_data(data, impl=jax.random.key_impl(arrays[0]))
