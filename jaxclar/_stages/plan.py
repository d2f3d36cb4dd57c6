"""The static settings of a clustering, and the choice of its route."""

import warnings
from typing import Any, NamedTuple

from jaxclar._base import checks
from jaxclar._runtime import memory
from jaxclar._solver.solution import Options
from jaxclar._solver.solve import is_diagonal

# Fixed, so that the same data take the same route on every machine that has the room.
_DEFAULT_BUDGET = 2e9


class ApproximationWarning(UserWarning):
    """`cluster` chose the landmark route by itself. Passing `route` silences it."""


class Plan(NamedTuple):
    """Everything that fixes the program of `cluster`."""

    options: Options
    phi: float
    n_init: int
    max_k: int
    affine: bool
    choose_lam: bool
    choose_k: bool
    landmarks: int | None = None  # None on the exact route

    @property
    def diagonal(self) -> bool:
        """Whether the solver takes its diagonal path."""
        return is_diagonal(self.options)


def exact_bytes(plan: Plan, m: int, n: int, itemsize: int) -> int:
    """An estimate of the peak memory of the exact route."""
    graphs = 4 * n * n * itemsize if plan.choose_lam or plan.choose_k else 0
    return memory.solve_bytes((m, n), f"f{itemsize}", plan.diagonal) + graphs


def default_budget() -> float:
    """The bytes beyond which `cluster` leaves the exact route by itself."""
    return min(_DEFAULT_BUDGET, memory.device_bytes() / 2)


def choose_route(
    plan: Plan, X: Any, route: str, budget: float | None, landmarks: int | None, sharded: bool
) -> Plan:
    """The plan with its route filled in."""
    checks.choice("route", route, ("auto", "exact", "landmarks"))
    if sharded and route == "exact":
        raise ValueError("sharded=True needs the landmark route, but route is 'exact'")
    (m, n), itemsize = X.shape, X.dtype.itemsize
    wanted = max(1000, 32 * plan.max_k) if landmarks is None else landmarks
    count = min(checks.count("landmarks", wanted, low=plan.max_k), n)
    if budget is not None:
        budget = float(checks.number("memory", budget, checks.POSITIVE, float))
    limit = budget or default_budget()
    needed = exact_bytes(plan, m, n, itemsize)
    # On the diagonal path both routes take the SVD of all of X, so only the rest can be saved.
    avoidable = exact_bytes(plan, 0, n, itemsize) if plan.diagonal else needed

    if route == "auto" and (sharded or (avoidable > limit and count < n)):
        route = "landmarks"
        reason = (
            "a sharded problem has no exact route"
            if sharded
            else f"the exact route needs about {memory.describe(needed)}, over the budget of "
            f"{memory.describe(limit)}"
        )
        warnings.warn(
            f"clustering {n:,} samples approximately, through {count:,} landmarks: {reason}. "
            "Pass route='landmarks' to accept that" + ("" if sharded else ", or raise `memory`"),
            ApproximationWarning,
            stacklevel=3,
        )
    if route == "landmarks":
        needed = exact_bytes(plan, m, count, itemsize)
        memory.require(needed, f"a solve on {count:,} landmarks", "use fewer landmarks")
        return plan._replace(landmarks=count)
    memory.require(needed, f"the exact route on {n:,} samples", "pass route='landmarks'")
    return plan
