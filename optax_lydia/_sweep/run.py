"""`sweep`: runs a plan piece by piece, and collects the result."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from tqdm import tqdm

from optax_lydia._base import platform, trees
from optax_lydia._results import ranking
from optax_lydia._results.result import SweepResult
from optax_lydia._sweep import hosts, kernel, placement, steppers
from optax_lydia._sweep.checkpoint import Checkpoint, Piece
from optax_lydia._sweep.methods import Method
from optax_lydia._sweep.plan import Methods, Plan, Problems, make_plan
from optax_lydia.problems import Problem


def sweep(
    problems: Problems,
    step_sizes: ArrayLike | Iterable[float],
    *,
    methods: Methods = ("lydia",),
    num_steps: int,
    record: int | ArrayLike | Iterable[int] = 200,
    tol: float = 1e-6,
    grid: Mapping[str, ArrayLike | Iterable[float]] | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    seeds: int | Iterable[int] | None = None,
    max_memory: int | None = None,
) -> SweepResult:
    """Runs every method with every step size on every problem.

    Each problem and method is one compiled program, vmapped over the step sizes and
    spread over the devices. Under `jax.distributed`, every process must make the same
    call, and each gets the whole result.

    Args:
        problems: A `Problem` or a built-in name, a list of those, or a mapping from
            labels to them.
        step_sizes: Positive numbers, in any order.
        methods: A list of names, or a mapping from a label to a name or to a factory
            `step_size -> Optax optimizer`.
        num_steps: The steps of each run.
        record: How many log-spaced steps to keep, 0 and `num_steps` among them, or
            an array of the steps to keep.
        tol: A run has converged if it ends under `tol` times its first gap.
        grid: Values for further numeric arguments of the factories. Each adds an axis
            after the step size. A method without that argument is constant along it.
        progress: Show a progress bar.
        batch_size: Train on shuffled minibatches of the rows of the arrays in `args`.
            The gap and the energy are still measured on all rows.
        seeds: A count or a list of seeds for the shuffling. It adds an axis after those
            of the grid. The default is seed 0, without an axis.
        max_memory: The bytes to use on each device. The default is half of its memory.
            A sweep that needs more runs in pieces.

    Returns:
        A `SweepResult`.

    Examples:
        >>> import optax
        >>> from optax_lydia import sweep
        >>> methods = {"lydia": "lydia", "adam": optax.adam}
        >>> result = sweep("quadratic", [0.001, 0.05, 1.0], methods=methods, num_steps=300)
        >>> result.gap.shape
        (1, 2, 3, 200)
        >>> float(result.best()[0, 0])
        0.05
    """
    plan = make_plan(
        problems,
        step_sizes,
        methods=methods,
        num_steps=num_steps,
        record=record,
        tol=tol,
        grid=grid,
        batch_size=batch_size,
        seeds=seeds,
        max_memory=max_memory,
    )
    return run(plan, progress)


def run(
    plan: Plan, progress: bool, checkpoint: Checkpoint | None = None
) -> SweepResult:
    """Runs what the checkpoint lacks. With one, only the first host's result is whole."""
    dtype = trees.scalar_dtype([problem.x0 for problem in plan.problems.values()])
    axes = (len(plan.step_sizes), *map(len, plan.grid.values()))
    seed_axis = () if plan.seeds is None else (len(plan.seeds),)
    shape = (len(plan.problems), len(plan.methods), *axes, *seed_axis)
    curves = np.empty((2, *shape, len(_measured_steps(plan))), dtype)
    total = len(plan.problems) * sum(
        math.prod((*_own_axes(plan, method), *seed_axis))
        for method in plan.methods.values()
    )
    with tqdm(
        total=total, unit="run", disable=not (progress and hosts.is_first())
    ) as bar:
        for i, (label, problem) in enumerate(plan.problems.items()):
            for j, (name, method) in enumerate(plan.methods.items()):
                bar.set_description(f"{label}, {name}")
                own = _own_axes(plan, method)
                target = curves[:, i, j]
                # A method runs once for the grid axes that it does not take.
                pair = target if own == axes else target[:, *map(slice, own)].copy()
                flat = pair.reshape(
                    2, math.prod(own), math.prod(seed_axis), -1, copy=False
                )
                done = np.zeros(flat.shape[1:3], bool)
                for piece in checkpoint.load(i, j) if checkpoint else ():
                    piece.put(flat, done)
                done = hosts.from_first(done)
                bar.update(int(done.sum()))
                for piece in _pieces(
                    plan, problem, method, plan.first_gap[i], done.copy()
                ):
                    bar.update(piece.put(flat, done))
                    if checkpoint:
                        checkpoint.save(i, j, piece)
                if pair is not target:
                    target[...] = pair
    return _result(plan, curves)


def _measured_steps(plan: Plan) -> np.ndarray:
    """The recorded steps and the last one, which decides the status."""
    return np.union1d(plan.steps, plan.num_steps).astype(np.int32)


def _own_axes(plan: Plan, method: Method) -> tuple[int, ...]:
    sizes = (
        len(values) if method.takes(name) else 1 for name, values in plan.grid.items()
    )
    return (len(plan.step_sizes), *sizes)


def _pieces(
    plan: Plan, problem: Problem, method: Method, first_gap: float, done: np.ndarray
) -> Iterator[Piece]:
    """Runs the blocks of one problem and method that are not done yet."""
    dtype = trees.scalar_dtype(problem.x0)
    grid = {name: values for name, values in plan.grid.items() if method.takes(name)}
    mesh = np.meshgrid(plan.step_sizes, *grid.values(), indexing="ij")
    step_size, *columns = (axis.ravel().astype(dtype) for axis in mesh)
    seeds = np.zeros(1, np.int32) if plan.seeds is None else plan.seeds
    steps = _measured_steps(plan)
    shared = kernel.Shared(problem.x0, problem.args, dtype.type(problem.f_min), steps)
    layout = placement.layout(
        problem,
        runs=len(step_size),
        seeds=len(seeds),
        num_steps=plan.num_steps,
        record_bytes=2 * len(steps) * dtype.itemsize,
        max_memory=plan.max_memory,
    )
    hosts.check_agreement(
        f"{layout.runs_per_block} {layout.depth} {len(layout.devices)}"
    )
    tuned = (
        method.name in steppers.TUNED
        and not (grid or plan.batch_size)
        and first_gap > np.finfo(dtype).tiny
        and all(leaf.dtype.itemsize >= 4 for leaf in jax.tree.leaves(problem.x0))
    )
    unroll = layout.unroll if tuned else 1
    recipe = kernel.Recipe(problem.fn, method, bool(tuned), plan.batch_size, unroll)
    program = kernel.compiled(recipe, layout.devices)
    shared = kernel.place(shared, layout.devices)

    for runs, seed, wanted in layout.deal(np.argsort(step_size, kind="stable"), done):
        values = {
            name: column[runs] for name, column in zip(grid, columns, strict=True)
        }
        blocks = kernel.Blocks(step_size[runs], values, seeds[seed], wanted)
        curves = hosts.gather(program(jax.tree.map(hosts.own_share, blocks), shared))
        keep = slice(None) if wanted.all() else wanted
        yield Piece(runs[keep], seed[keep], curves[keep])


def _result(plan: Plan, curves: np.ndarray) -> SweepResult:
    gap, energy = curves[..., : len(plan.steps)]
    last_gap = curves[0, ..., -1]
    f_min = np.array([problem.f_min for problem in plan.problems.values()])
    settings: dict[str, Any] = {
        "num_steps": plan.num_steps,
        "tol": plan.tol,
        "batch_size": plan.batch_size,
        "varied": {
            label: [name for name in plan.grid if method.takes(name)]
            for label, method in plan.methods.items()
        },
    }
    return SweepResult(
        gap=gap,
        energy=energy,
        status=ranking.status(last_gap, plan.first_gap, f_min, plan.tol),
        steps=plan.steps,
        step_sizes=plan.step_sizes,
        problems=tuple(plan.problems),
        methods=tuple(plan.methods),
        grid=plan.grid,
        seeds=plan.seeds,
        f_min=f_min,
        first_gap=plan.first_gap,
        last_gap=last_gap,
        settings=settings,
        versions=dict(platform.versions()),
        device=platform.device(),
    )
