"""Made-up results, with any mix of converged, unfinished, diverged and pruned runs."""

import numpy as np

from optax_lydia import Status, SweepResult

TOL, STEPS = 1e-3, np.array([0, 1, 2, 3, 5, 8, 20, 50])


def random_result(seed, problems=None):
    """The result, and the steps that each run x seed was made to take to the tolerance."""
    random = np.random.default_rng(seed)
    problems = problems or random.integers(1, 3)
    methods, sizes = random.integers(1, 4, 2)
    grid = {"b": np.array([0.5, 0.9])} if random.random() < 0.3 else {}
    seeds = np.arange(random.integers(2, 5)) if random.random() < 0.7 else None
    shape = (problems, methods, sizes, *map(len, grid.values()))
    shape += (1 if seeds is None else len(seeds),)
    status = random.choice(4, shape, p=random.dirichlet([1, 0.7, 0.2, 0.2]))
    is_known = random.random(problems) < 0.8
    of_runs = np.expand_dims(is_known, tuple(range(1, len(shape))))
    status[~of_runs & (status == Status.CONVERGED)] = Status.MAX_STEPS

    change = random.choice(STEPS[1:], shape)
    is_after, code = change[..., None] <= STEPS, status[..., None]
    shares = 10 ** random.uniform(-2, 0.5, (*shape, len(STEPS)))
    shares[..., 0] = 1
    ends = [
        random.choice([0, 1e-30, TOL / 2], code.shape),
        shares,
        random.choice([np.nan, 1e3, 1e25], code.shape),
        np.nan,
    ]
    shares = np.where(is_after, np.choose(code, ends), shares)
    first = np.broadcast_to(10 ** random.uniform(-3, 3, shape[-1]), shape)
    loss = (first[..., None] * shares).astype(random.choice(["float32", "float64"]))
    gap = np.where(of_runs[..., None], loss, np.nan)
    per_step = random.integers(1, 4, shape)[..., None]
    evaluations = np.where(np.isnan(loss), np.nan, per_step * STEPS)
    arrays = {"gap": gap, "energy": gap, "loss": loss, "evaluations": evaluations}
    arrays |= {f"last_{n}": arrays[n][..., -1] for n in ("gap", "loss", "evaluations")}
    arrays |= {"status": status.astype(np.int8), "first_loss": loss[..., 0]}
    if seeds is None:
        arrays = {name: v.squeeze(len(shape) - 1) for name, v in arrays.items()}
    labels = tuple(f"method {j}" for j in range(methods))
    result = SweepResult(
        **arrays,
        steps=STEPS,
        step_sizes=random.permutation(np.geomspace(0.01, 1, sizes)),
        problems=tuple(f"problem {i}" for i in range(problems)),
        methods=labels,
        grid=grid,
        seeds=seeds,
        f_min=np.where(is_known, 0.0, np.nan),
        first_gap=np.where(is_known, np.median(first), np.nan),
        settings={
            "num_steps": int(STEPS[-1]),
            "tol": TOL,
            "batch_size": None,
            "prune": bool((status == Status.PRUNED).any()),
            "early_stopping": bool(random.random() < 0.15),
            "varied": dict.fromkeys(labels, tuple(grid)),
        },
        versions={},
        device="none",
    )
    return result, np.where(status == Status.CONVERGED, change, np.inf)
