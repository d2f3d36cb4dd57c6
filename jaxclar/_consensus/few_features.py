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
_GAP_WEIGHT, _MARGIN = 0.05, 0.25
_features = heavy(kernels.fit_features)


def applies(X: Data, settings: Settings) -> bool:
    """Return whether the features are few, and the user has asked for no particular model."""
    is_default = settings.choose_lam and settings.is_diagonal and settings.kernel is None
    is_few = X.shape[0] < settings.rule.few_features and not columns.is_sparse(X)
    return is_default and is_few and not settings.affine


def is_open(linear: Consensus, samples: Samples, settings: Settings) -> Array:
    """Return whether there is room for a better answer. Clean subspaces leave none."""
    assert samples.basis is not None
    is_near = coding.spectral_gap(samples.basis.s, linear.k, settings.rule.spectral_gap) > 0
    return (settings.k > 1) & ~(is_near & (linear.share >= _CLEAN))


def _vary_in_length(samples: Samples) -> Array:
    """Return whether unit length took much from the samples."""
    weights = divide(samples.active, samples.active.sum()).astype(samples.scales.dtype)
    X = divide(as_given(samples), samples.scales.max())
    lengths = divide(samples.scales, samples.scales.max())
    in_all, in_length = (
        ((A - (A @ weights)[:, None]) ** 2 @ weights).sum() for A in (X, lengths[None])
    )
    return in_length >= _IN_LENGTH * in_all


def under_the_kernel(samples: Samples, settings: Settings) -> tuple[Samples, Settings, Array]:
    """Return the samples' features, their settings, and the standardised samples."""
    X = as_given(samples)
    unit = columns.unit_columns(_features(X, samples.mask, kernel="rbf", anchors=_ANCHORS)[0])[0]
    unit = unit * samples.lengths[None, :]
    basis = leading_basis(unit, width=min(settings.directions, *unit.shape))
    seen = samples._replace(X=unit, basis=basis, total=samples.mask.sum(dtype=samples.total.dtype))
    return seen, settings.replace(kernel="rbf"), kernels.standardised_rows(X, mask=samples.mask)


def kernel_wins(
    kernel: Consensus, linear: Consensus, samples: Samples, settings: Settings
) -> Array:
    """Return whether the kernel's answer is the better one.

    An answer's merit is its I / H in its own graphs, and where both are clean its eigengap. The
    kernel cuts even a subspace cleanly, between x and -x, so it must win by a margin. It also cuts
    up a sphere, so against one cluster of samples of one length it needs a clear gap.
    """
    xp = namespace(kernel, linear)
    gain = kernel.share - linear.share + _GAP_WEIGHT * xp.log(kernel.gap / linear.gap)
    beats_one = _vary_in_length(samples) | (kernel.gap >= settings.rule.clear_gap)
    return (kernel.k > 1) & xp.where(linear.k == 1, beats_one, gain > _MARGIN * (1 - linear.share))
