"""Where a public function hands over to an algorithm: pad, run, wait, and crop.

An eager call pads its arrays to a rung of the ladder of shapes, so that a new data set seldom needs
a new program. Inside a user's program nothing is padded.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxclar._runtime import host, padding

T = TypeVar("T")

# An argument or a field of a result is known by its name. Its last axes run over the m features,
# the n samples, or r = min(m, n). Other names are left alone, as is a record that `keeps_padding`.
_AXES = {
    **dict.fromkeys(("X", "E", "observed"), "mn"),
    **dict.fromkeys(("Z", "W", "affinity", "start"), "nn"),
    **dict.fromkeys(("mask", "labels", "confidence", "outlier_score", "distances"), "n"),
    "V": "nr",
    "values": "r",
}
_FEW_SAMPLES = 1024  # beyond this, the SVDs of a dense solve are large enough to use threads


def _resize(tree: T, change: Callable[[Any, str], Any]) -> T:
    def visit(path: Any, leaf: Any) -> Any:
        names = [str(getattr(key, "name", getattr(key, "key", ""))) for key in path]
        axes = _AXES.get(next(filter(None, reversed(names)), ""))
        return leaf if axes is None else change(leaf, axes)

    def is_whole(node: Any) -> bool:
        return hasattr(node, "padded") or hasattr(node, "keeps_padding")

    return jax.tree.map_with_path(visit, tree, is_leaf=is_whole)


def _shape(axes: str, m: int, n: int) -> tuple[int, ...]:
    return tuple({"m": m, "n": n, "r": min(m, n)}[axis] for axis in axes)


def call(
    stage: Callable[..., T],
    grain: padding.Grain | None,
    *,
    factorises: bool = False,
    **arguments: Any,
) -> T:
    """Run a stage on named arguments, among them `X` or `mask`. No `grain` means no padding.

    A static `max_k` is rounded up too. `factorises` says that the stage decomposes n x n matrices.
    """
    if not host.is_eager(arguments):
        return stage(**arguments)
    shapes: dict[str, Any] = {}
    _resize(arguments, lambda A, axes: shapes.setdefault(axes, A.shape))
    m, n = shapes.get("mn") or (1, *shapes["n"])
    if grain is not None and host.is_on_one_device(arguments):
        larger = padding.padded_shape((m, n), grain)
        arguments = _resize(arguments, lambda A, axes: padding.pad(A, _shape(axes, *larger)))
        if "max_k" in arguments:
            arguments["max_k"] = min(padding.cluster_bound(arguments["max_k"]), larger[1])
    with host.one_blas_thread(not factorises or n <= _FEW_SAMPLES):
        result = host.wait(stage(**arguments))
    return _resize(result, lambda A, axes: padding.crop(A, _shape(axes, m, n)))
