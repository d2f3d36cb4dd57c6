"""What a fitted estimator holds, and its stored form, a dictionary. See docs/formats.md."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar import penalties
from jaxclar._arrays.columns import Data, is_sparse
from jaxclar._arrays.factors import Spectrum
from jaxclar._consensus.choice import BY_ANGLES, BY_DISTANCE, BY_KERNEL
from jaxclar._estimator.archive import too_new
from jaxclar._graph.affinity import PAPERS
from jaxclar._graph.out_of_sample import LinearCoder, RobustCoder
from jaxclar._pipeline.model import FittedModel
from jaxclar._pipeline.result import Clustering
from jaxclar._runtime import host
from jaxclar._samples.kernels import KernelMap
from jaxclar._samples.prepare import Lift
from jaxclar._subspaces.subspaces import Subspaces

VERSION = 5
# The stored names of the fields of a `FittedModel`, where they differ.
_STORED_AS = {"kernel": "kernel_function", "is_automatic": "unit", "k": "max_k"}
_BESIDE_THE_MODEL = "samples", "observed", "dimensions", "used_features", "reading"
# What a format lacks that a later one has.
_ADDED = {"affinity": PAPERS, "kernel": 0, "rooted": False}


class Voters(NamedTuple):
    """The fitted samples, as they vote on new ones."""

    coder: LinearCoder | RobustCoder
    codes: np.ndarray  # (n, r), of unit length
    ballots: np.ndarray  # (n, k)
    weighting: int  # its place in `out_of_sample.WEIGHTINGS`
    is_rooted: bool  # whether they see the rooted view


class UnavailableError(AttributeError, ValueError):
    """What was asked for needs more than an earlier release kept, or has no meaning."""


@dataclasses.dataclass
class Saved:
    """A model in NumPy's arrays. Up to release 0.3 those over samples and features were padded."""

    model: FittedModel
    samples: Data | None  # those that got a graph, as columns; format 1 has none
    observed: np.ndarray | None
    dimensions: Any  # of the subspaces, as the user gave them
    used_features: np.ndarray | None  # their positions, in sparse data that leave most empty
    reading: dict[str, Any] | None = None  # the options that the command read its file with
    weighting: int | None = None  # of the vote; None leaves it to the first `predict`
    # These are worked out when they are first needed.
    voters: Voters | None = None
    subspaces: Subspaces | None = None

    def require_samples(self, what: str) -> Data:
        """Return the samples, or refuse a model of format 1."""
        if self.samples is None:
            fault = f"this model was saved by jaxclar 0.1, which kept too little for {what}"
            raise UnavailableError(f"{fault}; it needs a new fit")
        return self.samples

    @contextlib.contextmanager
    def own_precision(self) -> Iterator[None]:
        """Compute in the model's own precision."""
        is_wide = self.model.lift.height.dtype == host.widest_float() == np.float64
        with jax.enable_x64(is_wide), host.numpy_settings():
            yield

    def confidence(self) -> np.ndarray:
        """Return the confidence of each fitted sample."""
        self.require_samples("the confidence")
        if self.model.confidence is None:
            with self.own_precision():
                found = self.model.find_confidence()[self.model.K.mask]
            self.model = self.model._replace(confidence=found)
        return np.asarray(self.model.confidence)

    def square(self, build: Callable[[FittedModel], Any]) -> np.ndarray:
        """Return the (n, n) matrix that a method of the model builds, without its padding."""
        with self.own_precision():
            return np.asarray(build(self.model))[np.ix_(self.model.K.mask, self.model.K.mask)]


def save(result: Clustering, X: Any, observed: np.ndarray | None, dimensions: Any) -> Saved:
    """Return what labels new samples and builds the matrices, for the X that was clustered."""
    model = host.fetch(result)._model._replace(k=int(result.k), names=result.names)
    used = None if result._used_features is None else np.flatnonzero(result._used_features)
    kept = slice(None) if model.landmarks is None else model.landmarks
    samples = X.tocsc()[:, kept] if is_sparse(X) else np.array(X[:, kept])
    seen = None if observed is None else observed[:, kept].copy()
    return Saved(
        model, samples, seen, dimensions, used, weighting=None if model.is_automatic else 0
    )


def as_stored(saved: Saved) -> dict[str, Any]:
    """Return the present format, which names no class of jaxclar's but the penalties."""
    model = saved.model
    stored = {_STORED_AS.get(name, name): value for name, value in model._asdict().items()}
    stored |= stored.pop("lift")._asdict() | {
        "version": VERSION,
        "K": model.K._asdict(),
        "Z": model.Z._replace(V=None)._asdict() if isinstance(model.Z, Spectrum) else model.Z,
        "kernel_map": model.kernel_map and model.kernel_map._asdict(),
        "kernel": saved.weighting,
        **{name: getattr(saved, name) for name in _BESIDE_THE_MODEL},
    }
    if voters := saved.voters:
        stored |= {"coder": voters.coder._asdict(), "codes": voters.codes, "votes": voters.ballots}
        stored |= {"kernel": voters.weighting, "rooted": voters.is_rooted}
    return stored | ({"subspaces": saved.subspaces._asdict()} if saved.subspaces else {})


def from_stored(stored: dict[str, Any]) -> Saved:
    """Return a model of any format."""
    if stored["version"] > VERSION:
        raise too_new("this model", stored["version"], VERSION)
    get, K = (_ADDED | stored).get, Spectrum(**stored["K"])
    flagged = BY_KERNEL if get("by_kernel") else BY_DISTANCE if get("by_distance") else BY_ANGLES
    fields: Any = {name: get(_STORED_AS.get(name, name)) for name in FittedModel._fields}
    fields |= {
        "K": K,
        "Z": Spectrum(**stored["Z"] | {"V": K.V}) if isinstance(stored["Z"], dict) else stored["Z"],
        "in_graph": get("in_graph", K.mask),
        "lift": Lift(*map(get, Lift._fields)),
        "kernel_map": get("kernel_map") and KernelMap(**stored["kernel_map"]),
        "norm": penalties._convert("norm", stored["norm"]),
        "geometry": get("geometry", flagged),
    }
    others: Any = {name: get(name) for name in _BESIDE_THE_MODEL} | {"weighting": get("kernel")}
    saved = Saved(FittedModel(**fields), **others)
    if "coder" in stored:
        kind: Any = RobustCoder if "lam" in stored["coder"] else LinearCoder
        coder = kind(*(stored["coder"][name] for name in kind._fields))
        vote: Any = map(get, ("codes", "votes", "kernel", "rooted"))
        saved.voters = Voters(coder, *vote)
    saved.subspaces = Subspaces(**stored["subspaces"]) if "subspaces" in stored else None
    return saved
