"""From the arguments of `cluster` to its `Settings`. Batches check theirs here too."""

from typing import Any

import jax
import numpy as np

from jaxclar._arrays.draws import seed_of
from jaxclar._consensus.count import FIRST_BOUND
from jaxclar._graph.affinity import PAPERS, check_kind, check_phi
from jaxclar._graph.ncut import N_INIT
from jaxclar._pipeline.route import choose_route
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host
from jaxclar._samples.kernels import check_kernel
from jaxclar._solver import path
from jaxclar._solver.settings import check_settings
from jaxclar._validation import checks
from jaxclar._validation.known_labels import check_known

MOST_TRACED = 64  # clusters that a traced k="auto" has room for, unless it is given `max_k`


def is_auto(name: str, value: Any) -> bool:
    """Return whether a setting is "auto". Any other word is an error."""
    return isinstance(value, str) and bool(checks.choice(name, value, ("auto",), ", or a number"))


def _check_k(k: Any, min_k: Any, max_k: Any, X: Any, mask: Any) -> tuple[Any, Any, int]:
    """Return `Settings.k`, `Settings.min_k`, and the static bound on k."""
    least = checks.count("min_k", min_k)
    if not is_auto("k", k):
        count, bound = checks.cluster_count(k, max_k, mask)
        return count, np.int32(1), bound
    n = checks.sample_count(mask)
    if max_k is not None:
        most = bound = checks.count("max_k", max_k)
    elif host.is_eager(X, mask):
        most, bound = max(n, least), max(FIRST_BOUND, least)
    else:
        most = bound = max(MOST_TRACED, least)
    if least > most:
        raise ValueError(f"min_k must be at most max_k = {most}, got {least}")
    if least > n:
        raise ValueError(f"min_k must be at most the number of samples n = {n}, got {least}")
    return np.int32(min(most, n)), np.int32(least), min(bound, n)


def make_settings(
    X: Any,
    mask: Any,
    k: Any,
    lam: Any = "auto",
    norm: Any = "fro",
    *,
    key: Any = None,
    known: Any = None,
    affine: bool = False,
    affinity: Any = PAPERS,
    phi: float = 2,
    mu0: Any = 0.4,
    gamma: Any = 1.1,
    max_iter: int | None = None,
    tol: Any = None,
    unit: Any = None,
    exact: bool = False,
    rank: Any = "logdet",
    on_z: Any = (),
    kernel: Any = None,
    n_init: int = N_INIT,
    min_k: int = 1,
    max_k: int | None = None,
    route: str | None = "auto",
    memory: float | None = None,
    landmarks: int | None = None,
    sharded: bool = False,
    verbose: bool = False,  # which changes nothing that is computed
) -> Settings:
    """Check the settings for data of this shape and type. A `route` of None is left unchosen."""
    choose_lam = is_auto("lam", lam)
    if choose_lam and unit is not None:
        raise ValueError("unit needs a given lam, since lam='auto' scales the data itself")
    terms: Any = dict(lam=1 if choose_lam else lam, norm=norm, rank=rank, on_z=on_z, exact=exact)
    schedule: Any = dict(mu0=mu0, gamma=gamma, unit=unit, tol=tol, max_iter=max_iter)
    numbers, options = check_settings(X, **terms, **schedule)
    count, least, bound = _check_k(k, min_k, max_k, X, mask)
    labels, names = check_known(known, mask, None if isinstance(k, str) else bound)
    if isinstance(k, str) and labels is not None and checks.is_concrete(labels):
        count, bound = np.maximum(count, labels.max() + 1), max(bound, int(labels.max()) + 1)
    key = checks.random_key(key)
    settings = Settings(
        k=count,
        min_k=least,
        key=key,
        seed=seed_of(host.fetch(jax.random.key_data(key))),
        numbers=numbers,
        known=labels,
        names=names,
        options=options,
        phi=check_phi(phi),
        affinity=check_kind("affinity", affinity),
        n_init=checks.count("n_init", n_init),
        max_k=bound,
        affine=bool(affine),
        kernel=check_kernel(kernel, numbers.model.norm, X, **{"affine=True": affine}),
        choose_lam=choose_lam,
        choose_k=isinstance(k, str),
        widens=isinstance(k, str) and max_k is None,
    )
    if choose_lam:
        settings = settings.replace(response=path.response(numbers, options))
    if route is not None:
        devices = jax.device_count() if sharded else None
        settings = choose_route(settings, X, mask, route, memory, landmarks, devices)
    return settings
