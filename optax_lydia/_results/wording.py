"""How tables and pictures name what a run must reach."""

from optax_lydia._results import ranking
from optax_lydia._results.runs import Runs


def goal_name(result: Runs) -> str:
    """ "tol" or "target", as in "steps to tol"."""
    return "tol" if result.settings.get("target") is None else "target"


def goal(result: Runs) -> str:
    """The goal with its value, its reference and its crossing."""
    settings = result.settings
    crossing = f"{settings.get('crossing', 'last')} crossing"
    if settings.get("target") is not None:
        name, sign = ranking.criterion(result, 0)
        return f"target {name} {'<=' if sign > 0 else '>='} {settings['target']:g}, {crossing}"
    words, count = (
        f"tol = {settings['tol']:g} of the first gap",
        len(best_found(result)),
    )
    if count == len(result.problems):
        words += " to the best found"
    elif count:
        words += (
            f" (to the best found on {count:,} of {len(result.problems):,} problems)"
        )
    return f"{words}, {crossing}"


def best_found(result: Runs) -> dict[str, float]:
    """The problems whose costs are counted against their best found loss, with that loss."""
    has_target = result.settings.get("target") is not None
    return {} if has_target else result.settings.get("best_found", {})
