"""Three ways to look at unit samples, each with its own leading directions."""

from typing import NamedTuple

import jax
import numpy as np

from jaxclar._arrays import columns, factors, loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.columns import Data
from jaxclar._arrays.numerics import divide, inverse_root, root
from jaxclar._runtime.compilation import heavy
from jaxclar._samples.prepare import Samples

leading_basis = heavy(factors.leading_basis)


class Views(NamedTuple):
    """The sample side of each view's SVD. Each field has a first axis for the views."""

    V: Array  # (n, r)
    s: Array  # (r,)
    tail_energy: Array
    total: Array  # how many samples the SVD is of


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


@heavy
def _balanced_views(X: Data, count: Array, *, width: int) -> Views:
    def one(is_rooted: Array) -> Views:
        seen = balanced(loops.replace_if(is_rooted, lambda: signed_roots(X), X))
        basis = factors.leading_basis(seen, width=width)
        return Views(basis.V, basis.s, basis.tail_energy, count)

    return loops.each(one, namespace(X).asarray([False, True]))


def views_of(samples: Samples, needed: Array = True) -> Views:
    """Return the plain, balanced and rooted views. Unless `needed`, all three are the plain one."""
    basis = samples.basis
    assert basis is not None
    xp, plain = namespace(basis), Views(basis.V, basis.s, basis.tail_energy, samples.total)

    def all_three() -> Views:
        others = _balanced_views(samples.X, samples.mask.sum(dtype=np.int32), width=len(basis.s))
        return jax.tree.map(lambda one, two: xp.concatenate([one[None], two]), plain, others)

    thrice = jax.tree.map(lambda A: xp.broadcast_to(A, (3, *A.shape)), plain)
    return loops.replace_if(needed, all_three, thrice)
