"""The terms of a model: rank surrogates, error norms, and further terms on Z.

`spectral`, `entrywise` and `columnwise` build one from a scalar function. The ready-made ones are
listed in the manual. Wherever a penalty is taken, so is its name as text, such as "0.1*l1" or
"schatten(0.3)".

>>> import jax, jaxclar
>>> X, _ = jaxclar.union_of_subspaces(jax.random.key(0), 2, samples=10, noise=0.1)
>>> geman = spectral(lambda s, c: s / (s + c), 0.5)
>>> Z = jaxclar.solve(X, 10.0, rank=geman, on_z=[0.1 * l1, zero_diagonal], max_iter=200).Z
>>> bool(abs(Z.diagonal()).max() < 1e-3)
True
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._arrays.backend import namespace
from jaxclar._arrays.columns import dense
from jaxclar._solver.penalty import Definition, Penalty, from_prox
from jaxclar._solver.proxes import closed_forms as closed
from jaxclar._validation import checks

__all__ = [
    "Penalty",
    "arctan",
    "cauchy",
    "columnwise",
    "entrywise",
    "fro",
    "graph",
    "huber",
    "l1",
    "l21",
    "logdet",
    "mcp",
    "nonnegative",
    "nuclear",
    "schatten",
    "spectral",
    "sum_to_one",
    "zero_diagonal",
]


def _huber(e: Array, delta: Array) -> Array:
    return namespace(e, delta).where(e <= delta, e * e / 2, delta * (e - delta / 2))


def _mcp(s: Array, c: Array) -> Array:
    return namespace(s, c).where(s <= c, s - s * s / (2 * c), c / 2)


def _nothing(Z: Array) -> Array:
    return np.zeros((), Z.dtype)  # type: ignore[return-value]


def _roughness(Z: Array, L: Array) -> Array:
    return (Z @ closed.padded_like(L, Z)) * Z


_DEFINITIONS = {
    one.name: one
    for one in (
        Definition("singular values", closed.log_of_square, closed.cubic_root, "logdet"),
        Definition("singular values", lambda s: s, closed.soft_threshold, "nuclear", degree=1),
        Definition("singular values", jnp.arctan, None, "arctan"),
        Definition("singular values", lambda s, p: s**p, None, "schatten"),
        Definition("singular values", _mcp, closed.firm_threshold, "mcp"),
        Definition("squares", lambda e: e * e, closed.square, "fro", degree=2),
        Definition("entries", lambda e: e, closed.soft_threshold, "l1", degree=1),
        Definition("columns", lambda e: e, closed.soft_threshold, "l21", degree=1),
        Definition("entries", _huber, closed.huber, "huber"),
        Definition("entries", closed.log_of_square, closed.cubic_root, "cauchy"),
        Definition("matrix", _nothing, closed.zero_diagonal, "zero_diagonal"),
        Definition("matrix", _nothing, closed.nonnegative, "nonnegative"),
        Definition("matrix", _nothing, closed.sum_to_one, "sum_to_one"),
        Definition("matrix", _roughness, closed.smooth_on_graph, "graph"),
    )
}


def _rebuild(name: str, parameters: Any = (), weight: Any = None) -> Penalty:
    """Return a ready-made penalty. Pickles name this function, so it must stay where it is."""
    return Penalty(tuple(parameters), weight, _DEFINITIONS[name])


logdet, nuclear, arctan = map(_rebuild, ("logdet", "nuclear", "arctan"))
fro, l1, l21 = map(_rebuild, ("fro", "l1", "l21"))
zero_diagonal, nonnegative = map(_rebuild, ("zero_diagonal", "nonnegative"))
sum_to_one = _rebuild("sum_to_one")


def _with_parameter(name: str, what: str, value: Any) -> Penalty:
    checks.number(what, value, checks.POSITIVE, float)
    return _rebuild(name, [value])


def schatten(p: ArrayLike = 0.5) -> Penalty:
    """Return the sum of s^p over the singular values.

    Args:
        p: above 0. It nears the rank as p falls, and is the nuclear norm at 1.

    Returns:
        A rank surrogate.

    >>> float(schatten(0.5).value(np.diag([4.0, 9.0])))
    5.0
    """
    return _with_parameter("schatten", "p", p)


def mcp(c: ArrayLike = 1.0) -> Penalty:
    """Return the minimax concave penalty (Zhang, 2010) of singular values: s - s^2 / 2c, up to c.

    Args:
        c: above 0. Every singular value beyond it costs c / 2.

    Returns:
        A rank surrogate.

    >>> float(mcp(1.0).value(np.diag([4.0, 9.0])))
    1.0
    """
    return _with_parameter("mcp", "c", c)


def huber(delta: ArrayLike = 1.0) -> Penalty:
    """Return Huber's loss of each entry: e^2 / 2 up to delta, and delta (e - delta / 2) beyond.

    Args:
        delta: above 0, in the units of the data.

    Returns:
        An error norm.

    >>> float(huber(1.0).value(np.array([[1.0, -3.0]])))
    3.0
    """
    return _with_parameter("huber", "delta", delta)


def cauchy(c: ArrayLike = 1.0) -> Penalty:
    """Return Cauchy's loss of each entry: log(1 + (e / c)^2).

    Args:
        c: above 0, in the units of the data.

    Returns:
        An error norm.

    >>> round(float(cauchy(2.0).value(np.array([[2.0]]))), 3)
    0.693
    """
    return _with_parameter("cauchy", "c", c)


def graph(W: Any) -> Penalty:
    """Return tr(Z L Z'), which gives samples that a graph joins similar columns of Z.

    Args:
        W: (n, n), the graph's weights, dense or sparse, of which the symmetric part is used. A
            matrix with negative entries is taken for the Laplacian L itself.

    Returns:
        A term for `on_z`.

    >>> float(graph(np.array([[0.0, 1.0], [1.0, 0.0]])).value(np.eye(2)))
    2.0
    """
    W = checks.square("W", dense(W))
    checks.entries("W", W)
    xp, W = namespace(W), W / 2 + W.T / 2
    L = xp.where((W < 0).any(), W, xp.diag(W.sum(axis=1)) - W)
    if checks.is_concrete(L) and np.any(np.asarray(W) < 0):
        values = np.linalg.eigvalsh(L)
        if values[0] < -1e-4 * abs(values[-1]):
            raise ValueError("W has negative entries, but is no Laplacian: it is not semidefinite")
    return _rebuild("graph", [L])


def _own(kind: str, function: Callable[..., Array], parameters: tuple[Any, ...]) -> Penalty:
    """Return a user's penalty, which is tried at some points unless its numbers are traced."""
    name, points = getattr(function, "__name__", "the function"), np.r_[0, np.logspace(-4, 3, 57)]
    if not callable(function):
        raise ValueError(f"a penalty is built from a function, got {function!r}")
    try:
        with jax.ensure_compile_time_eval():
            values = function(jnp.asarray(points), *parameters)
        _, hidden = jax.closure_convert(function, jnp.asarray(points), *parameters)
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ValueError(
            f"the penalty {name} must take an array and its {len(parameters)} parameters, and be "
            f"written with jax.numpy: {str(error).splitlines()[0]}"
        ) from None
    if hidden:
        raise ValueError(f"the penalty {name} closes over a traced value; pass that as a parameter")
    if np.shape(values) != points.shape:
        raise ValueError(f"the penalty {name} must act entry by entry, and keep its input's shape")
    if checks.is_concrete(values):
        seen = np.asarray(values)
        for at in points[~np.isfinite(seen)][:1]:
            raise ValueError(f"the penalty {name} is not finite at {at:.3g}")
        for at in points[:-1][np.diff(seen) < -1e-6 * np.maximum(abs(seen[1:]), 1)][:1]:
            raise ValueError(f"the penalty {name} decreases after {at:.3g}; it must never fall")
    return Penalty(parameters, None, Definition(kind, function))


def spectral(function: Callable[..., Array], *parameters: ArrayLike) -> Penalty:
    """Return the sum of a function of each singular value.

    Args:
        function: f(s, *parameters) for s >= 0, entry by entry, in `jax.numpy`. It must be finite
            and never fall. Define it once, since each new function object is compiled anew.
        *parameters: numbers, which are traced.

    Returns:
        A rank surrogate, whose prox is the global minimiser.

    Raises:
        ValueError: if the function is not finite, or decreases.

    >>> geman = spectral(lambda s, c: s / (s + c), 1.0)
    >>> float(geman.value(np.diag([1.0, 3.0])))
    1.25
    """
    return _own("singular values", function, parameters)


def entrywise(function: Callable[..., Array], *parameters: ArrayLike) -> Penalty:
    """Return the sum of a function of each entry's absolute value.

    Args:
        function: as in `spectral`.
        *parameters: numbers, which are traced.

    Returns:
        An error norm, or a term for `on_z`.

    >>> entrywise(lambda e: e).prox(np.array([[3.0, -0.5]]), 1.0).round(3).tolist()
    [[2.0, -0.0]]
    """
    return _own("entries", function, parameters)


def columnwise(function: Callable[..., Array], *parameters: ArrayLike) -> Penalty:
    """Return the sum of a function of each column's length.

    Args:
        function: as in `spectral`.
        *parameters: numbers, which are traced.

    Returns:
        An error norm, or a term for `on_z`.

    >>> float(columnwise(jnp.sqrt).value(np.array([[0.0, 9.0], [4.0, 0.0]])))
    5.0
    """
    return _own("columns", function, parameters)


def _convert(argument: str, value: Any) -> Penalty:
    """Return the penalty for an argument: itself, its name as text, or a plain prox(A, mu)."""
    if isinstance(value, Penalty):
        return value
    makers = {one.__name__: one for one in (schatten, mcp, huber, cauchy)}
    if any(value is one for one in (*makers.values(), graph, spectral, entrywise, columnwise)):
        raise ValueError(f"{argument} is the function {value.__name__}; call it to get a penalty")
    if callable(value):
        return from_prox(value)
    number = r"\s*([-+.\deE]*\d\.?)\s*"
    text = value.strip() if isinstance(value, str) else ""
    match = re.fullmatch(rf"(?:{number}\*\s*)?(\w+)(?:\({number}\))?", text)
    weight, name, parameter = match.groups() if match else (None, value, None)
    names = [str(one) for one in _DEFINITIONS if one != "graph"]
    checks.choice(argument, name, names, ", a penalty, or a function prox(A, mu)")
    if parameter and name not in makers:
        raise ValueError(f"{argument} is {value!r}, but {name} takes no parameter")
    parameters = [float(parameter)] if parameter else []
    found = makers[name](*parameters) if name in makers else _rebuild(name)
    return found if weight is None else float(weight) * found
