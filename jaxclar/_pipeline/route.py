"""The choice between the exact route and landmarks, and the memory that each needs."""

from typing import Any

import jax
import numpy as np

from jaxclar._graph.affinity import PAPERS
from jaxclar._graph.cells import queries_at_a_time
from jaxclar._graph.embedding import LARGEST_EIGH
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import memory
from jaxclar._samples.kernels import MOST_ANCHORS
from jaxclar._solver.footprint import solve_bytes
from jaxclar._validation import checks
from jaxclar._validation.warning import warn

# These are fixed, so that the same data take the same route on every CPU that has the room.
_DEFAULT_BUDGET = 2e9
MOST_EXACT = 50_000
MOST_PAIRS = 20_000  # samples up to which all pairs are compared, in a time that grows as n^2
_LANDMARKS_A_CLUSTER, _LEAST_LANDMARKS = 500, 10_000  # where graphs are thin, and so cheap
_BLOCKS_HELD = 6  # of cosines: a block and two copies, on each of two threads


class ApproximationWarning(UserWarning):
    """`cluster` chose the landmark route by itself. Passing `route` silences it.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ApproximationWarning)  # never approximate unasked
    """


def _graph_bytes(settings: Settings, n: int) -> int:
    """Return what the search holds, in float32: blocks of cosines, edges, and eigenvectors."""
    cosines = _BLOCKS_HELD * n * min(n, queries_at_a_time(max(n, 1)))
    return 4 * (cosines + n * (900 + 16 * settings.max_k))


def _basis_bytes(settings: Settings, X: Any, n: int, views: int) -> int:
    """Return the size of the prepared data and their leading directions, in so many views."""
    m, size = X.shape[0], np.dtype(X.dtype).itemsize
    width = min(settings.directions, n)
    entries = 4 * X.nnz if hasattr(X, "nnz") else m * n
    square = min(m, n) if min(m, n) <= 3 * width else width
    return size * ((4 + views) * entries + (1 + 2 * views) * (m + n) * width + 6 * square**2)


def exact_bytes(settings: Settings, X: Any, n: int) -> int:
    """Estimate the peak memory of the exact route, on n of the samples of X."""
    m, size, diagonal = X.shape[0], np.dtype(X.dtype).itemsize, settings.is_diagonal
    needed = _graph_bytes(settings, n) if settings.choose_lam or settings.choose_k else 0
    needed += 0 if settings.affinity == PAPERS else 6 * n * n * size
    if settings.choose_lam:
        needed += _basis_bytes(settings, X, n, 2)
        if diagonal:
            return needed
        needed += 2 * (2 * n + m) * n * size
    # The cut of a whole affinity keeps room for the full decomposition that guards it.
    guard = 3 * n * n * size if diagonal and n <= LARGEST_EIGH else 0
    restarts = settings.n_init * n * settings.max_k * size
    terms = len(settings.numbers.model.on_z)
    return (
        needed
        + guard
        + restarts
        + m * n * size // 4
        + solve_bytes((m, n), X.dtype, diagonal, terms)
    )


def landmark_bytes(settings: Settings, X: Any, devices: int = 1) -> int:
    """Estimate the peak memory of the landmark route on each device."""
    (m, n), count, size = X.shape, settings.landmarks or 0, np.dtype(X.dtype).itemsize
    share, diagonal = -(-n // devices), settings.is_diagonal
    if settings.choose_lam and diagonal:
        width = min(settings.directions, m)
        entries = 4 * X.nnz if hasattr(X, "nnz") else m * share
        whole = (2 + 2 * settings.affine) * entries + 2 * width * share + 6 * width**2
    else:
        whole = 5 * m * share + (6 * min(m, n) ** 2 if diagonal else 0)
    votes = 3 * count * min(share, queries_at_a_time(max(count, 1)))
    return exact_bytes(settings, X, count) + (whole + 12 * n + votes) * size


def default_budget() -> float:
    """Return the bytes beyond which `cluster` leaves the exact route by itself."""
    half = memory.device_bytes() / 2
    return min(_DEFAULT_BUDGET, half) if jax.default_backend() == "cpu" else half


def _why_not_exact(settings: Settings, X: Any, real: int, budget: float | None) -> str | None:
    n, limit = X.shape[1], budget or default_budget()
    saved = needed = exact_bytes(settings, X, n)
    if settings.is_diagonal and settings.is_thinned:  # Both routes decompose all of X.
        saved = _graph_bytes(settings, n)
    elif settings.is_diagonal:
        saved = exact_bytes(settings, np.empty((0, n), X.dtype), n)
    if saved > limit:
        size, most = memory.describe(needed), memory.describe(limit)
        return f"the exact route needs about {size}, over the budget of {most}"
    if budget is None and real > MOST_EXACT:
        return f"the exact route is slow beyond {MOST_EXACT:,} samples"
    return None


def _usual_landmarks(settings: Settings, budget: float | None) -> int:
    few = max(1000, 32 * settings.max_k)
    if not (settings.is_thinned and settings.is_diagonal):
        return few
    count = min(max(_LANDMARKS_A_CLUSTER * settings.max_k, _LEAST_LANDMARKS), MOST_EXACT)
    while count > few and _graph_bytes(settings, count) > (budget or default_budget()):
        count //= 2
    return max(count, few)


def choose_route(
    settings: Settings, X: Any, mask: Any, route: str, budget: Any, landmarks: Any, devices: Any
) -> Settings:
    """Return the settings with their route. `devices` is None unless the samples are split."""
    checks.choice("route", route, ("auto", "exact", "landmarks"))
    if devices and route == "exact":
        raise ValueError("sharded=True needs the landmark route, but route is 'exact'")
    if budget is not None:
        budget = float(checks.number("memory", budget, checks.POSITIVE, float))
    if settings.kernel is not None:  # the work is done on its features
        X = jax.ShapeDtypeStruct((min(MOST_ANCHORS, X.shape[1]), X.shape[1]), X.dtype)
    (m, n), real = X.shape, checks.sample_count(mask)
    wanted = _usual_landmarks(settings, budget) if landmarks is None else landmarks
    count = min(checks.count("landmarks", wanted, low=settings.max_k), n)
    reason = None
    if route == "auto" and devices:
        reason = "a sharded problem has no exact route"
    elif route == "auto" and count < n:
        reason = _why_not_exact(settings, X, real, budget)
    if route != "landmarks" and not reason:
        needed = exact_bytes(settings, X, n)
        memory.require(needed, f"the exact route on {n:,} samples", "pass route='landmarks'")
        return settings.replace(approximate=route == "auto" and real > MOST_PAIRS)
    for term in (settings.numbers.model.norm, *settings.numbers.model.copies):
        if any(map(np.ndim, term.parameters)):
            raise ValueError(
                f"{term} holds an array for all the samples, so it needs route='exact'"
            )
    settings = settings.replace(landmarks=count, approximate=count > MOST_PAIRS / 2)
    needed = exact_bytes(settings, X, count)
    memory.require(needed, f"a solve on {count:,} landmarks", "use fewer landmarks")
    memory.require(
        landmark_bytes(settings, X, devices or 1),
        f"the landmark route on {n:,} samples of {m:,} features",
        "use float32 or fewer features, or fit a subset and predict the rest in parts",
    )
    if reason:
        warn(
            f"clustering {n:,} samples approximately, through {count:,} landmarks: {reason}. "
            "Pass route='landmarks' to accept that" + ("" if devices else ", or route='exact'"),
            ApproximationWarning,
        )
    return settings
