"""Two ways to look at unit samples, each with its own leading directions."""

from jaxclar._arrays import columns, factors
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Basis
from jaxclar._arrays.numerics import divide, inverse_root, root
from jaxclar._runtime.compilation import compiled, if_large


def directions(k: int) -> int:
    """Return how many leading directions are computed for k clusters."""
    return 64 + 6 * k


def _with_lengths_of(X: Data, view: Data) -> Data:
    return columns.scale_columns(view, divide(columns.lengths(X), columns.lengths(view)))


def feature_weights(X: Data) -> Array:
    """Return one over the square root of each feature's length, with a floor for rare features."""
    energy = columns.energies(X, 1)
    floor = 0.05 * divide(energy.sum(), (energy > 0).sum(dtype=energy.dtype))
    return inverse_root(root(energy + floor))


def balanced(X: Data) -> Data:
    """Return X times its `feature_weights`. This is linear, so it keeps subspaces."""
    return _with_lengths_of(X, columns.scale_rows(X, feature_weights(X)))


def signed_roots(X: Data) -> Data:
    """Return the signed square root of each entry, which steadies counts and softens shadows."""
    xp = namespace(X)
    return _with_lengths_of(X, columns.entrywise(X, lambda x: xp.copysign(xp.sqrt(abs(x)), x)))


def _basis_of(X: Data, *, is_rooted: bool, width: int) -> Basis:
    """Return the leading directions of the plain view, or of the rooted one, which is balanced."""
    view = balanced(signed_roots(X.astype("float32"))) if is_rooted else X
    return factors.leading_basis(view, width=width)


basis_of = compiled(_basis_of, if_large)
