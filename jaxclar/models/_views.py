"""A model for several views of the same samples."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxclar import Minimum, affinity, minimise
from jaxclar.models import Task, clusterer, noise
from jaxclar.penalties import Objective, l21, tensor_nuclear


@clusterer(views=True)
def tsvd(task: Task, *, lam: Any = None, **solver: Any) -> tuple[Any, Minimum]:
    """t-SVD multi-view (Xie et al., 2018): tensor_nuclear(the views' Z) + lam l21(their errors).

    The tensor is n x views x n, so the FFT runs along the samples. The model therefore gains from
    samples that are sorted by class: shuffle them to judge it. The affinity is the sum of the
    views' |Z| + |Z'|.

    Args:
        lam: the weight of the errors, which are stacked; by default from the `noise`.

    >>> view = jnp.kron(jnp.eye(2), jnp.array([[1.0, 2.0, 3.0]]))
    >>> tsvd([view, view[::-1]], 2).affinity.shape
    (6, 6)
    """
    views, n, size = task.views, len(task.mask), noise(task.X, task.k)
    # The tensor norm pulls about as |Z|_F does, which is less than the nuclear norm.
    if lam is None:
        lam = size.sample / size.spectral**2 / jnp.sqrt(size.signal.astype(task.X.dtype))

    def objective(Z: list[Array]) -> Objective:
        errors = jnp.vstack([X - X @ one for X, one in zip(views, Z, strict=True)])
        return tensor_nuclear(jnp.stack([one.T for one in Z], axis=1)) + lam * l21(errors)

    sol = minimise(objective, dict(Z=[task.zeros(n, n)] * len(views)), **solver)
    return sum(affinity(one, kind="absolute") for one in sol.variables["Z"]), sol
