"""Fit lam, and gamma, to labelled problems with an optax optimiser."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxclar._graph.affinity import affinity
from jaxclar._learning.losses import supervised_loss
from jaxclar._runtime import host
from jaxclar._runtime.buckets import Bucket, plan_buckets, seconds
from jaxclar._solver.model import Model, check_model
from jaxclar._solver.solve import solve
from jaxclar._validation import checks
from jaxclar._validation.known_labels import encode

if TYPE_CHECKING:
    import optax

# log(lam), log(gamma - 1), and the logarithm of a factor on each of the penalties' numbers. So
# every step stays in range.
Parameters = dict[str, Any]
Batch = tuple[Array, Array]  # padded problems, and their labels with -1 on padding


class Fit(NamedTuple):
    """The result of `fit`: the best settings that it met, and the way there.

    Attributes:
        lam: the lam that gave the lowest loss.
        gamma: the gamma that gave the lowest loss.
        loss: the lowest loss.
        history: arrays of "lam", "gamma" and "loss", before each step and after the last.
        penalties: "norm", "rank" and "on_z" at the lowest loss, to pass on as `**penalties`.
    """

    lam: float
    gamma: float
    loss: float
    history: dict[str, np.ndarray]
    penalties: dict[str, Any]


def _pad(problems: Sequence[Any], labels: Sequence[Any], model: Model) -> list[Batch]:
    checked = []
    for index, (X, truth) in enumerate(zip(problems, labels, strict=True)):
        try:
            X = np.asarray(checks.data(X, None)[0])
            checked.append((X, encode("labels", truth, X.shape[1]).labels))
        except ValueError as error:
            raise ValueError(f"problem {index}: {error}") from None
    shapes = {index: X.shape for index, (X, _) in enumerate(checked)}
    dtype, batches = np.result_type(*{X.dtype for X, _ in checked}), []
    if model.may_pad:
        buckets = plan_buckets(shapes, lambda m, n: 2 * seconds(m, n, model.is_diagonal))
    else:
        buckets = [
            Bucket(one, [i for i in shapes if shapes[i] == one]) for one in {*shapes.values()}
        ]
    for shape, members in buckets:
        data = np.zeros((len(members), *shape), dtype)
        padded = np.full((len(members), shape[1]), -1, np.int32)
        for slot, index in enumerate(members):
            m, n = shapes[index]
            data[slot, :m, :n], padded[slot, :n] = checked[index]
        batches.append((jnp.asarray(data), jnp.asarray(padded)))
    return batches


def _settings(parameters: Parameters, gamma: float, model: Model) -> dict[str, Any]:
    fitted = 1 + jnp.exp(parameters["gamma"]) if "gamma" in parameters else gamma
    if "model" in parameters:
        model = jax.tree.map(lambda value, log: value * jnp.exp(log), model, parameters["model"])
    return {"lam": jnp.exp(parameters["lam"]), "gamma": fitted, **model._asdict()}


@functools.partial(jax.jit, static_argnames=("loss", "phi", "fixed"))
def _total(
    parameters: Parameters, batch: Batch, gamma: Any, model: Model, loss: Any, phi: Any, fixed: Any
) -> tuple[Array, Parameters]:
    """Sum the loss and its gradient over a batch, with one problem in memory at a time."""

    def one(parameters: Parameters, problem: Batch) -> Array:
        X, labels = problem
        settings = _settings(parameters, gamma, model) | dict(fixed)
        solution = solve(X, mask=labels >= 0, differentiable=True, **settings)
        return loss(affinity(solution, phi), labels, mask=labels >= 0)

    each = lax.map(functools.partial(jax.value_and_grad(one), parameters), batch)
    return jax.tree.map(jnp.sum, each)


def fit(
    problems: Sequence[ArrayLike],
    labels: Sequence[ArrayLike],
    optimizer: "optax.GradientTransformation",
    *,
    lam: float,
    gamma: float = 1.1,
    fit_gamma: bool = False,
    fit_penalties: bool = False,
    steps: int = 50,
    loss: Callable[..., Array] = supervised_loss,
    phi: float = 2,
    **settings: Any,
) -> Fit:
    """Minimise the mean loss over labelled problems in lam, and in gamma and penalties if asked.

    The optimiser works on logarithms, so a learning rate is a relative step, and no sign changes.

    Args:
        problems: matrices of any sizes, with samples as columns.
        labels: each problem's true labels.
        optimizer: any optax optimiser, also one with a line search.
        lam: where to start.
        gamma: where to start, or the value to keep.
        fit_gamma: whether to fit gamma too.
        fit_penalties: whether to fit the parameters and weights of `norm`, `rank` and `on_z` too.
        steps: the number of full-batch steps.
        loss: a function loss(W, labels, mask=mask).
        phi: the sharpness of the affinity.
        **settings: passed to `solve`, such as the norm.

    Returns:
        A `Fit`.

    Raises:
        ValueError: for bad input.
        FloatingPointError: if the loss or its gradient stops being finite.

    >>> import jaxclar, optax
    >>> X, truth = jaxclar.union_of_subspaces(jax.random.key(0), 3, samples=15, noise=0.3)
    >>> found = fit([X], [truth], optax.adam(0.3), lam=100.0, steps=20)
    >>> found.lam < 100, bool(found.loss < found.history["loss"][0])
    (True, True)
    """
    import optax  # slow to import, and only needed here

    if len(problems) == 0:
        raise ValueError("problems is empty")
    terms = (settings.pop(*one) for one in (("norm", "fro"), ("rank", "logdet"), ("on_z", ())))
    model = check_model(*terms)
    if any(map(np.ndim, jax.tree.leaves(model))) or settings.get("kernel") == "precomputed":
        raise ValueError(
            "fit takes no graph, array parameter or precomputed kernel: they suit one problem"
        )
    batches = _pad(problems, checks.one_each("labels", labels, len(problems)), model)
    dtype = batches[0][0].dtype
    parameters: Parameters = {"lam": jnp.log(checks.number("lam", lam, checks.POSITIVE, dtype))}
    growth = checks.number("gamma", gamma, checks.GROWTH, dtype)
    if fit_gamma:
        parameters["gamma"] = jnp.log(growth - 1)
    model = jax.tree.map(lambda value: np.asarray(value, dtype), model)
    if fit_penalties:
        parameters["model"] = jax.tree.map(jnp.zeros_like, model)
    fixed = tuple(settings.items())

    def value_and_grad(parameters: Parameters) -> tuple[Array, Parameters]:
        totals = [_total(parameters, batch, growth, model, loss, phi, fixed) for batch in batches]
        return jax.tree.map(lambda *parts: sum(parts) / len(problems), *totals)

    # A line search differentiates the loss itself; this hands it the gradient found above.
    value_fn = jax.custom_vjp(lambda parameters: value_and_grad(parameters)[0])
    value_fn.defvjp(value_and_grad, lambda grad, scale: (jax.tree.map(lambda g: g * scale, grad),))
    optimizer = optax.with_extra_args_support(optimizer)
    update = jax.jit(functools.partial(optimizer.update, value_fn=value_fn))

    state, rows, met = optimizer.init(parameters), [], []
    for step in range(checks.count("steps", steps) + 1):
        found = *value_and_grad(parameters), _settings(parameters, gamma, model)
        value, grad, numbers = jax.device_get(host.wait(found))  # the one wait of a step
        now = {name: float(numbers[name]) for name in ("lam", "gamma")}
        if not np.isfinite([value, *jax.tree.leaves(grad)]).all():
            fault = f"the loss or its gradient is not finite at step {step}, with {now}"
            raise FloatingPointError(f"{fault}; lower the learning rate")
        rows.append(now | {"loss": float(value)})
        met.append({name: jax.tree.map(float, numbers[name]) for name in Model._fields})
        if step < steps:
            change, state = update(grad, state, parameters, value=value, grad=grad)
            parameters = optax.apply_updates(parameters, change)
    history = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    best = int(history["loss"].argmin())
    return Fit(**rows[best], history=history, penalties=met[best])
