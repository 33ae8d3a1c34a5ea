"""Which run goes to which place of which batch."""

import jax
import numpy as np

from optax_lydia._sweep.running.blocks import Blocks
from optax_lydia._sweep.running.placement import Placement
from optax_lydia._sweep.table import Table


def arrange(
    placed: Placement, step_sizes: np.ndarray, seeds: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As batch x member x block x run: the run in each place, and false for padding.

    A batch here is that of all devices and hosts together. The runs of a block have
    neighbouring step sizes, so that those that diverge share batches, which then stop.
    """
    _, ranks = np.unique(members, return_inverse=True)
    sources = ranks * (seeds.max() + 1) + seeds
    blocks, is_run, number = _split(
        np.lexsort([step_sizes, sources]), sources, placed.shape.runs
    )

    owners = ranks[blocks[:, 0]]
    in_order = np.lexsort([number, owners])
    parts, is_block, number = _split(in_order, owners, placed.shape.blocks)

    # A member's parts stay near each other, since its data is copied for each call.
    width = placed.members_per_host * jax.process_count()
    owners = owners[parts[:, 0]]
    in_order = np.lexsort([owners, number, owners // placed.shape.members])
    batches, is_part, _ = _split(in_order, np.zeros(len(parts), int), width)

    wanted = is_run[parts[batches]] & is_block[batches][..., None]
    return blocks[parts[batches]], wanted & is_part[..., None, None]


def blocks_of(
    table: Table, rows: np.ndarray, wanted: np.ndarray
) -> tuple[Blocks, np.ndarray]:
    """The settings of rows as member x block x run, and the seeds that `shuffle` counts."""
    variant, flat = table.variant_of(rows.flat[0]), rows.ravel()
    runs = variant.runs(table.settings.take(flat))
    # The members of a family may differ in the defaults of their hyperparameters.
    for places in table.by_variant(flat) if runs.hyperparameters else ():
        problem = table.variant_of(flat[places[0]]).problem
        settings = table.settings.take(flat[places])
        for name, values in problem.hyperparameters(settings).items():
            runs.hyperparameters[name][places] = values
    of_blocks = table.plan.seeds[table.seed[rows[..., 0]]]
    seeds = np.unique(of_blocks)
    blocks = Blocks(
        runs=jax.tree.map(lambda column: column.reshape(rows.shape), runs),
        first_loss=table.first_loss[rows].astype(variant.problem.dtype),
        wanted=wanted,
        seed=of_blocks,
        shuffle=np.searchsorted(seeds, of_blocks).astype(np.int32),
    )
    # As many for every batch, since they give the shape of the orders.
    return blocks, np.resize(seeds, min(len(table.plan.seeds), of_blocks.size))


def _split(
    order: np.ndarray, keys: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cuts the items of each key into groups of one size. `order` sorts them by key.

    Returns:
        The items as group x place, where a key's last item fills the places that are left.
        Whether each place is no such repeat. And each group's number among its key's.
    """
    _, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    key, number = np.nonzero(np.arange(0, counts.max(), size) < counts[:, None])
    places, count = number[:, None] * size + np.arange(size), counts[key, None]
    items = order[firsts[key, None] + np.minimum(places, count - 1)]
    return items, places < count, number
