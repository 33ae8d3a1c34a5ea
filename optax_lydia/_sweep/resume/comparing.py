"""Whether saved runs are those of this sweep."""

from collections.abc import Mapping
from typing import Any

from optax_lydia._sweep.plan import Plan
from optax_lydia._sweep.resume import factories, identity, older_fingerprints


def compare(
    saved: Mapping[str, Any], plan: Plan, current: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Refuses another sweep. Returns what to store, and the methods that must run again."""
    parts = older_fingerprints.upgraded(saved, plan, current)
    stale = [m for m in plan.methods if factories.compare(plan, m, parts, current)]
    identity.check_same(parts, current)
    older_fingerprints.warn_of_code(saved)
    identity.warn_of_callbacks(plan)
    return parts, stale
