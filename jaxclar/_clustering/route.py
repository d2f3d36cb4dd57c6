"""The choice between the exact route and landmarks, and the memory that each needs."""

from typing import Any

import numpy as np

from jaxclar._auto.rule import RULE
from jaxclar._base import checks
from jaxclar._base.warning import warn
from jaxclar._graph.embedding import LARGEST_EIGH
from jaxclar._runtime import memory
from jaxclar._stages.plan import Plan

# Both are fixed, so that the same data take the same route on every machine that has the room.
_DEFAULT_BUDGET = 2e9
MOST_EXACT = 50_000  # finding neighbours takes little memory, but a time that grows as n^2


class ApproximationWarning(UserWarning):
    """`cluster` chose the landmark route by itself. Passing `route` silences it.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ApproximationWarning)  # never approximate unasked
    """


def _graph_bytes(plan: Plan, n: int) -> int:
    """What the search holds, in float32: blocks of cosines, neighbours, and eigenvectors."""
    cosines = 4 * n * n if n <= RULE.dense_samples else 3 * min(n * n, max(2**21, 128 * n))
    return 4 * (cosines + n * (250 + 12 * plan.max_k))


def exact_bytes(plan: Plan, m: int, n: int, dtype: Any) -> int:
    """An estimate of the peak memory of the exact route."""
    size = np.dtype(dtype).itemsize
    graphs = _graph_bytes(plan, n) if plan.choose_lam or plan.choose_k else 0
    if plan.choose_lam and plan.diagonal:
        return graphs + (7 * m * n + 6 * min(m, n) ** 2) * size
    path = 3 * (2 * n + m) * n * size if plan.choose_lam else 0
    # The cut of a whole affinity keeps room for the full decomposition that guards it.
    guard = 3 * n * n * size if plan.diagonal and n <= LARGEST_EIGH else 0
    return graphs + path + guard + memory.solve_bytes((m, n), dtype, plan.diagonal)


def landmark_bytes(plan: Plan, m: int, n: int, dtype: Any, devices: int = 1) -> int:
    """The same for the landmark route, on each device."""
    count, size = plan.landmarks or 0, np.dtype(dtype).itemsize
    whole = 5 * m * -(-n // devices) + 12 * n + (6 * min(m, n) ** 2 if plan.diagonal else 0)
    return exact_bytes(plan, m, count, dtype) + (whole + 3 * min(n, 1024) * count) * size


def default_budget() -> float:
    """The bytes beyond which `cluster` leaves the exact route by itself."""
    return min(_DEFAULT_BUDGET, memory.device_bytes() / 2)


def _why_not_exact(plan: Plan, m: int, n: int, dtype: Any, budget: float | None) -> str | None:
    limit, needed = budget or default_budget(), exact_bytes(plan, m, n, dtype)
    # On the diagonal path both routes decompose all of X, so only the rest can be saved.
    if (exact_bytes(plan, 0, n, dtype) if plan.diagonal else needed) > limit:
        return (
            f"the exact route needs about {memory.describe(needed)}, over the budget of "
            f"{memory.describe(limit)}"
        )
    if budget is None and n > MOST_EXACT:
        return f"the exact route is slow beyond {MOST_EXACT:,} samples"
    return None


def choose_route(
    plan: Plan, X: Any, route: str, budget: float | None, landmarks: int | None, devices: int | None
) -> Plan:
    """The plan with its route filled in. `devices` is None unless the samples are to be split."""
    checks.choice("route", route, ("auto", "exact", "landmarks"))
    if devices and route == "exact":
        raise ValueError("sharded=True needs the landmark route, but route is 'exact'")
    m, n = X.shape
    wanted = max(1000, 32 * plan.max_k) if landmarks is None else landmarks
    count = min(checks.count("landmarks", wanted, low=plan.max_k), n)
    if budget is not None:
        budget = float(checks.number("memory", budget, checks.POSITIVE, float))
    reason = None
    if route == "auto" and devices:
        reason = "a sharded problem has no exact route"
    elif route == "auto" and count < n:
        reason = _why_not_exact(plan, m, n, X.dtype, budget)
    if route != "landmarks" and not reason:
        needed = exact_bytes(plan, m, n, X.dtype)
        memory.require(needed, f"the exact route on {n:,} samples", "pass route='landmarks'")
        return plan
    plan = plan._replace(landmarks=count)
    needed = exact_bytes(plan, m, count, X.dtype)
    memory.require(needed, f"a solve on {count:,} landmarks", "use fewer landmarks")
    memory.require(
        landmark_bytes(plan, m, n, X.dtype, devices or 1),
        f"the landmark route on {n:,} samples of {m:,} features",
        "use float32 or fewer features, or fit a subset and predict the rest in parts",
    )
    if reason:
        warn(
            f"clustering {n:,} samples approximately, through {count:,} landmarks: {reason}. "
            "Pass route='landmarks' to accept that" + ("" if devices else ", or route='exact'"),
            ApproximationWarning,
        )
    return plan
