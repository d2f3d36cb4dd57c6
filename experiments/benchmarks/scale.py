"""From ten thousand samples to a million."""

from collections.abc import Iterator

import jaxclar
from experiments.benchmarks.measure import Figure, compiled, in_new_process, speedup
from experiments.context import Context
from experiments.data.synthetic import subspaces
from experiments.studies.approximation import synthetic_lam


def cluster_subspaces(n: int, route: str) -> tuple[float, float]:
    """The compiled seconds, and the error in percent."""
    X, truth = subspaces([n // 10] * 10)
    repeats = 15 if n <= 10**5 and route == "landmarks" else 3
    seconds, labels = compiled(
        lambda: jaxclar.cluster(X, 10, synthetic_lam(n), route=route).labels, repeats
    )
    return seconds, 100 * jaxclar.clustering_error(truth, labels)


def scale(context: Context) -> Iterator[Figure]:
    """Each size in a process of its own, for its peak memory."""
    sizes = [2000, 20_000] if context.quick else [10**4, 10**5, 10**6]
    times = []
    for n, route in [(sizes[0], "exact"), *((n, "landmarks") for n in sizes)]:
        (seconds, error), peak = in_new_process(cluster_subspaces, n, route)
        yield Figure(f"{n:,} samples, {route}", seconds, "s", f"error {error:.3f} %; {peak:.2f} GB")
        times.append(seconds)
    yield speedup(f"landmarks over the exact route at {sizes[0]:,}", times[0], times[1])
    for n, before, after in zip(sizes[1:], times[1:], times[2:], strict=False):
        yield Figure(f"time at {n:,} over that at a tenth", after / before, "x")
