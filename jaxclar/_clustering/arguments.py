"""From the arguments of `cluster` to a plan and a request. Batches check theirs here too."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxclar._base import checks
from jaxclar._clustering.route import choose_route
from jaxclar._graph.affinity import check_phi
from jaxclar._solver.solve import check_settings
from jaxclar._stages.plan import Plan, Request

_MOST_CLUSTERS = 20  # that k="auto" considers by default


def is_auto(name: str, value: Any) -> bool:
    """Whether a setting is "auto". Any other word is an error."""
    return isinstance(value, str) and bool(checks.choice(name, value, ("auto",), ", or a number"))


def check_k(k: Any, min_k: Any, max_k: Any, mask: Any) -> tuple[Any, Any, int]:
    """`Request.k`, `Request.min_k`, and the static bound on k."""
    least = checks.count("min_k", min_k)
    if not is_auto("k", k):
        count, bound = checks.cluster_count(k, max_k, mask)
        return count, np.int32(1), bound
    most = max(_MOST_CLUSTERS, least) if max_k is None else checks.count("max_k", max_k)
    if least > most:
        raise ValueError(f"min_k must be at most max_k = {most}, got {least}")
    n = int(np.sum(np.asarray(mask))) if checks.is_concrete(mask) else mask.size
    if least > n:
        raise ValueError(f"min_k must be at most the number of samples n = {n}, got {least}")
    return np.int32(min(most, n)), np.int32(least), min(most, n)


def check_arguments(X: Any, mask: Any, given: Mapping[str, Any]) -> tuple[Request, Plan]:
    """For checked data; `given` holds every other argument of `cluster` by its name."""
    choose_lam, norm = is_auto("lam", given["lam"]), given["norm"]
    if choose_lam and callable(norm):
        raise ValueError("lam='auto' knows only the built-in norms; pass a number with your prox")
    settings = (1 if choose_lam else given["lam"], given["mu0"], given["gamma"], given["tol"])
    numbers, options = check_settings(X.dtype, settings, norm, given["rank"], given["max_iter"])
    k, min_k, bound = check_k(given["k"], given["min_k"], given["max_k"], mask)
    phi, n_init = check_phi(given["phi"]), checks.count("n_init", given["n_init"])
    choose_k = isinstance(given["k"], str)
    plan = Plan(options, phi, n_init, bound, bool(given["affine"]), choose_lam, choose_k)
    devices = jax.device_count() if given["sharded"] else None
    plan = choose_route(plan, X, given["route"], given["memory"], given["landmarks"], devices)
    return Request(k, min_k, checks.random_key(given["key"]), numbers), plan
