"""Between the kernel's curves, which go by position, and the table's named records."""

import numpy as np

from optax_lydia._sweep.methods.variants import Variant
from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.running.blocks import Criterion, Records
from optax_lydia._sweep.table import record_name


def named(
    plan: Plan, variant: Variant, curves: np.ndarray, steps: np.ndarray
) -> dict[str, np.ndarray]:
    """From the kernel's curve x runs x record at these steps, the records that apply."""
    records = dict(zip(_curve_names(plan, variant), curves, strict=True))
    if per_step := variant.stepper.evaluations_per_step:
        counts = (float(per_step) * steps).astype(curves.dtype)
        records["evaluations"] = np.where(np.isnan(records["loss"]), np.nan, counts)
    if variant.problem.f_min is None:
        del records["gap"]
    if not variant.method.has_step_size:
        del records["energy"]
    return records


def steps_of(plan: Plan) -> Records:
    """The plan's steps, as the kernel takes them."""
    return Records.of(plan.measured_steps, plan.steps, plan.scored_steps)


def criterion(plan: Plan, variant: Variant) -> Criterion:
    """What ranks a run's records, as the kernel takes it."""
    name, sign = plan.options.ranked_by
    key = name if name == "loss" else record_name(name)
    return Criterion(_curve_names(plan, variant).index(key), sign)


def _curve_names(plan: Plan, variant: Variant) -> list[str]:
    """In the kernel's order. It only counts evaluations whose number varies by step."""
    metrics = map(record_name, (*variant.problem.metric_names, *plan.options.watch))
    counts = [] if variant.stepper.evaluations_per_step else ["evaluations"]
    return ["gap", "energy", "loss", *metrics, *counts]
