"""With few features the rule tries the Gaussian kernel too, and keeps the better answer.

Subspaces have no room there, and unit length throws away what tells the clusters apart.
"""

from jaxclar._arrays import columns
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.columns import Data
from jaxclar._arrays.numerics import divide
from jaxclar._consensus import coding
from jaxclar._consensus.search import Consensus
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime.compilation import heavy
from jaxclar._samples import kernels
from jaxclar._samples.prepare import Samples, as_given
from jaxclar._samples.views import leading_basis

_ANCHORS = 256
_CLEAN = 0.95  # of I / H
_IN_LENGTH = 0.05  # of the variance of the samples
_AXIS = 2  # the first singular value over the second
_GAP_WEIGHT, _MARGIN = 0.05, 0.25
_features = heavy(kernels.fit_features)


def applies(X: Data, settings: Settings) -> bool:
    """Return whether the features are few, and the user has asked for no particular model."""
    is_default = settings.choose_lam and settings.is_diagonal and settings.kernel is None
    is_few = X.shape[0] < settings.rule.few_features and not columns.is_sparse(X)
    return is_default and is_few and not settings.affine


def is_open(linear: Consensus, samples: Samples, settings: Settings) -> Array:
    """Return whether there is room for a better answer.

    Clean subspaces leave none. Nor does a single cluster, if unit length took little from it,
    unless it lies along one axis, whose two ends the linear graphs cannot tell apart.
    """
    assert samples.basis is not None
    weights = divide(samples.active, samples.active.sum()).astype(samples.scales.dtype)
    X = divide(as_given(samples), samples.scales.max())
    lengths = divide(samples.scales, samples.scales.max())
    in_all, in_length = (
        ((A - (A @ weights)[:, None]) ** 2 @ weights).sum() for A in (X, lengths[None])
    )
    is_near = coding.spectral_gap(samples.basis.s, linear.k, settings.rule.spectral_gap) > 0
    has_axis = samples.basis.s[0] > _AXIS * samples.basis.s[:2][-1]
    is_single = (linear.k == 1) & (in_length < _IN_LENGTH * in_all) & ~has_axis
    return (settings.k > 1) & ~is_single & ~(is_near & (linear.share >= _CLEAN))


def under_the_kernel(samples: Samples, settings: Settings) -> tuple[Samples, Settings, Array]:
    """Return the samples' features, their settings, and the standardised samples."""
    X = as_given(samples)
    unit = columns.unit_columns(_features(X, samples.mask, kernel="rbf", anchors=_ANCHORS)[0])[0]
    unit = unit * samples.lengths[None, :]
    basis = leading_basis(unit, width=min(settings.directions, *unit.shape))
    seen = samples._replace(X=unit, basis=basis, total=samples.mask.sum(dtype=samples.total.dtype))
    return seen, settings.replace(kernel="rbf"), kernels.standardised_rows(X, mask=samples.mask)


def kernel_wins(kernel: Consensus, linear: Consensus) -> Array:
    """Return whether the kernel's answer is the better one.

    An answer's merit is its I / H in its own graphs, and where both are clean its eigengap. The
    kernel cuts even a subspace cleanly, between x and -x, so it must win by a margin.
    """
    xp = namespace(kernel, linear)
    gain = kernel.share - linear.share + _GAP_WEIGHT * xp.log(kernel.gap / linear.gap)
    return (kernel.k > 1) & ((linear.k == 1) | (gain > _MARGIN * (1 - linear.share)))
