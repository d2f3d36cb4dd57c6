"""The terms of a model: rank surrogates, error norms, and further terms on Z.

`spectral`, `entrywise` and `columnwise` build one from a scalar function, and `custom` from a value
and a prox. The ready-made ones are listed in the manual. Calling one gives a term for `minimise`.
Where one is an argument, its name serves too, such as "0.1*l1" or "schatten(0.3)".

>>> import jax, jaxclar
>>> X, _ = jaxclar.union_of_subspaces(jax.random.key(0), 2, samples=10, noise=0.1)
>>> geman = spectral(lambda s, c: s / (s + c), 0.5)
>>> Z = jaxclar.solve(X, 10.0, rank=geman, on_z=[0.1 * l1, zero_diagonal], max_iter=200).Z
>>> bool(abs(Z.diagonal()).max() < 1e-3)
True
"""

import copyreg
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxclar._arrays.backend import namespace
from jaxclar._arrays.columns import dense
from jaxclar._penalties import on_matrices, own, ready_made
from jaxclar._penalties.base import READY_MADE, Objective, Penalty
from jaxclar._penalties.separable import Columnwise, Entrywise, Spectral
from jaxclar._validation import checks

__all__ = [
    "Objective",
    "Penalty",
    "arctan",
    "cauchy",
    "columnwise",
    "custom",
    "entrywise",
    "fro",
    "graph",
    "huber",
    "l0",
    "l1",
    "l21",
    "logdet",
    "mcp",
    "nonnegative",
    "nuclear",
    "rank",
    "scad",
    "schatten",
    "semidefinite",
    "simplex",
    "spectral",
    "sum_to_one",
    "symmetric",
    "tensor_nuclear",
    "truncated_nuclear",
    "zero",
    "zero_diagonal",
]

logdet = ready_made.LogDet()
nuclear = ready_made.Nuclear()
arctan = ready_made.Arctan()
rank = ready_made.Rank()
tensor_nuclear = ready_made.TensorNuclear()

fro = ready_made.Frobenius()
l0 = ready_made.L0()
l1 = ready_made.L1()
l21 = ready_made.L21()

zero = on_matrices.Zero()
zero_diagonal = on_matrices.ZeroDiagonal()
nonnegative = on_matrices.Nonnegative()
sum_to_one = on_matrices.SumToOne()
simplex = on_matrices.Simplex()
symmetric = on_matrices.Symmetric()
semidefinite = on_matrices.Semidefinite()


def _rebuild(name: str, parameters: Any = (), weight: Any = None) -> Penalty:
    """Return a ready-made penalty. Pickles name this function, so it must stay where it is."""
    return READY_MADE[name](tuple(parameters), weight)


def _rebuild_own(maker: str, functions: Any, parameters: Any, weight: Any) -> Penalty:
    """Return a user's penalty. Pickles name this function too."""
    makers: Any = {one.__name__: one for one in (spectral, entrywise, columnwise, custom)}
    penalty = makers[maker](*functions, *parameters)
    return penalty if weight is None else penalty * weight


def _pickled(penalty: Penalty) -> Any:
    """Name a penalty by a function of this module, since private modules may move."""
    if penalty._name is not None:
        return _rebuild, (penalty._name, penalty.parameters, penalty.weight)
    penalty = penalty._thawed() if isinstance(penalty, own.Custom) else penalty
    maker = type(penalty).__name__.lower()
    return _rebuild_own, (maker, penalty._own.functions, penalty.parameters, penalty.weight)


for _kind in (*READY_MADE.values(), Spectral, Entrywise, Columnwise, own.Custom):
    copyreg.pickle(_kind, _pickled)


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


def scad(c: ArrayLike = 1.0, a: ArrayLike = 3.7) -> Penalty:
    """Return SCAD (Fan and Li, 2001) of the singular values, scaled to have the slope 1 at 0.

    Args:
        c: above 0. The penalty is s up to there.
        a: above 1. The slope then falls evenly, and is 0 from a c on.

    Returns:
        A rank surrogate.

    >>> round(float(scad(1.0, 3.0).value(np.diag([0.5, 9.0]))), 3)
    2.5
    """
    checks.number("c", c, checks.POSITIVE, float)
    checks.number("a", a, checks.GROWTH, float)
    return _rebuild("scad", [c, a])


def truncated_nuclear(k: ArrayLike) -> Penalty:
    """Return the sum of the singular values beyond the k largest (Hu et al., 2013).

    Args:
        k: how many singular values cost nothing. It may be traced.

    Returns:
        A rank surrogate.

    >>> float(truncated_nuclear(1).value(np.diag([4.0, 9.0])))
    4.0
    """
    checks.number("k", k, checks.NON_NEGATIVE, float)
    return _rebuild("truncated_nuclear", [k])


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


def graph(W: Any = None, *, laplacian: Any = None) -> Penalty:
    """Return tr(Z L Z'), which gives samples that a graph joins similar columns of Z.

    Args:
        W: (n, n), the graph's weights, dense or sparse, none of them negative. The symmetric part
            is used.
        laplacian: (n, n), L itself, in place of W. It must be positive semidefinite.

    Returns:
        A term for `on_z` or for `minimise`.

    Raises:
        ValueError: if a weight is negative, or the Laplacian is not semidefinite. Traced weights
            that are negative make the penalty NaN.

    >>> float(graph(np.array([[0.0, 1.0], [1.0, 0.0]])).value(np.eye(2)))
    2.0
    """
    if (W is None) == (laplacian is None):
        raise ValueError("graph takes either the weights W or a laplacian")
    name, given = ("W", W) if laplacian is None else ("laplacian", laplacian)
    A = checks.square(name, dense(given))
    checks.entries(name, A)
    xp, A = namespace(A), A / 2 + A.T / 2
    if laplacian is not None:
        values = np.linalg.eigvalsh(A) if checks.is_concrete(A) else [0]
        if values[0] < -1e-4 * abs(values[-1]):
            raise ValueError("laplacian is no Laplacian: it is not positive semidefinite")
        return _rebuild("graph", [A])
    is_negative = A.min() < -1e-6 * abs(A).max()
    if checks.is_concrete(is_negative) and is_negative:
        raise ValueError(
            "W has negative entries. If they are weights, such as cosines, take their absolute "
            "values or clip them at 0; if W is a Laplacian, pass it as graph(laplacian=W)"
        )
    return _rebuild("graph", [xp.where(is_negative, np.nan, xp.diag(A.sum(axis=1)) - A)])


def _as_arrays(parameters: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the parameters with lists as arrays, so that each is one leaf."""
    return tuple(checks.as_array("a parameter", p) if np.ndim(p) else p for p in parameters)


def _own(kind: type[Penalty], function: Any, parameters: tuple[Any, ...]) -> Penalty:
    parameters = _as_arrays(parameters)
    return kind(parameters, None, own.scalar_function(function, parameters))


def spectral(function: Callable[..., Array], *parameters: ArrayLike) -> Penalty:
    """Return the sum of a function of each singular value.

    Args:
        function: f(s, *parameters) for s >= 0, entry by entry, in `jax.numpy`. It must be finite
            and never fall, and may jump only at 0. It is read once, with the globals as they are.
        *parameters: numbers, or vectors with an entry for each singular value, from the largest
            down. A larger value must not get the steeper function. All are traced.

    Returns:
        A rank surrogate, whose prox is the global minimiser.

    Raises:
        ValueError: if the function breaks one of these rules.

    >>> geman = spectral(lambda s, c: s / (s + c), 1.0)
    >>> float(geman.value(np.diag([1.0, 3.0])))
    1.25
    """
    penalty = _own(Spectral, function, parameters)
    own.require_rising_slopes(penalty._own, penalty.parameters)
    return penalty


def entrywise(function: Callable[..., Array], *parameters: ArrayLike) -> Penalty:
    """Return the sum of a function of each entry's absolute value.

    Args:
        function: as in `spectral`.
        *parameters: numbers, or arrays that broadcast against the matrix. All are traced.

    Returns:
        An error norm, or a term for `on_z`.

    >>> entrywise(lambda e: e).prox(np.array([[3.0, -0.5]]), 1.0).round(3).tolist()
    [[2.0, 0.0]]
    """
    return _own(Entrywise, function, parameters)


def columnwise(function: Callable[..., Array], *parameters: ArrayLike) -> Penalty:
    """Return the sum of a function of each column's length.

    Args:
        function: as in `spectral`.
        *parameters: numbers, or vectors with an entry for each column. All are traced.

    Returns:
        An error norm, or a term for `on_z`.

    >>> float(columnwise(lambda c: c**0.5).value(np.array([[0.0, 9.0], [4.0, 0.0]])))
    5.0
    """
    return _own(Columnwise, function, parameters)


def custom(
    value: Callable[..., Array] | None, prox: Callable[..., Array], *parameters: ArrayLike
) -> Penalty:
    """Return any function of a matrix, from its value and its prox.

    Args:
        value: value(A, *parameters), one number, in `jax.numpy`. For a constraint it is 0. With
            None the objective is NaN.
        prox: prox(A, mu, *parameters) = argmin_B value(B) + mu / 2 |B - A|_F^2.
        *parameters: numbers or arrays, which are traced.

    Returns:
        A penalty for any place. It is never given a padded matrix.

    >>> import jax.numpy as jnp
    >>> box = custom(lambda A, top: 0.0, lambda A, mu, top: jnp.clip(A, 0, top), 2.0)
    >>> box.prox(np.array([[3.0, -1.0]]), 1.0).tolist()
    [[2.0, 0.0]]
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise ValueError(f"custom takes two functions, got {value!r} and {prox!r}")
    return own.Custom(_as_arrays(parameters), None, own.MatrixFunctions((value, prox)))


def _convert(argument: str, value: Any) -> Penalty:
    """Return the penalty for an argument: itself, its name as text, or a plain prox(A, mu)."""
    if isinstance(value, Penalty):
        return value
    makers: Any = {f.__name__: f for f in (schatten, mcp, scad, truncated_nuclear, huber, cauchy)}
    others = graph, spectral, entrywise, columnwise, custom
    if any(value is one for one in (*makers.values(), *others)):
        raise ValueError(f"{argument} is the function {value.__name__}; call it to get a penalty")
    if callable(value):
        return custom(None, value)
    number = r"\s*[-+.\deE]*\d\.?\s*"
    text = value.strip() if isinstance(value, str) else ""
    match = re.fullmatch(rf"(?:({number})\*\s*)?(\w+)(?:\(({number}(?:,{number})*)\))?", text)
    weight, name, listed = match.groups() if match else (None, value, None)
    names = [one for one in READY_MADE if one != "graph"]
    checks.choice(argument, name, names, ", a penalty, or a function prox(A, mu)")
    if listed and name not in makers:
        raise ValueError(f"{argument} is {value!r}, but {name} takes no parameter")
    parameters = [float(one) for one in listed.split(",")] if listed else []
    try:
        found = makers[name](*parameters) if name in makers else _rebuild(name)
    except TypeError:
        raise ValueError(f"{argument} is {value!r}, with the wrong number of parameters") from None
    return found if weight is None else float(weight) * found
