"""The graph of an anchor model, which joins samples through the anchors that they share."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxclar._arrays.numerics import full_precision


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class AnchorGraph:
    """The affinity W = F'F, held as its factor. `ncut` takes it without building W.

    Attributes:
        factor: F, (anchors, n), which has no negative entry.

    >>> import numpy as np
    >>> AnchorGraph(np.array([[1.0, 2.0]])).toarray().tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    __module__ = "jaxclar"

    factor: Array

    @property
    def shape(self) -> tuple[int, int]:
        """That of W, (n, n)."""
        return self.factor.shape[-1], self.factor.shape[-1]

    @property
    def dtype(self) -> Any:
        """That of W."""
        return self.factor.dtype

    @full_precision
    def __matmul__(self, V: Array) -> Array:
        return self.factor.T @ (self.factor @ V)

    @full_precision
    def toarray(self) -> Array:
        """Return W itself, (n, n)."""
        return self.factor.mT @ self.factor

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)
