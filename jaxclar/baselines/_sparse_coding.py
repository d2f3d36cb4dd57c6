"""SSC-OMP and EnSC, which code each sample of unit length by a few others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._arrays import loops
from jaxclar._arrays.columns import unit_columns
from jaxclar._arrays.numerics import divide, epsilon, inverse_root, unit_rows
from jaxclar._graph.edges import Edges
from jaxclar._penalties.ready_made import soft_threshold
from jaxclar._solver import admm, loop
from jaxclar._solver.admm import Split
from jaxclar._status import Status, failed, first_status
from jaxclar._validation.checks import GROWTH, NON_NEGATIVE, Range
from jaxclar.baselines._frame import Affinity, Footprint, Task, baseline

_ADMM_STEPS, _CHECKED_EVERY, _RELAXATION = 100, 10, 1.6
_KEPT = 0.8  # of the active set at most, so that new samples can always enter


def _code_each(task: Task, code: Callable[[Array, Array], Any], on_cpu: int | None) -> Any:
    """Return `code(G, j)` for each sample j, where G holds the cosines; `on_cpu` at a time."""
    X = unit_columns(task.X)[0]
    G, together = X.T @ X, on_cpu if jax.default_backend() == "cpu" else 256
    return lax.map(lambda j: code(G, j), jnp.arange(len(G)), batch_size=together)


def _affinity(ends: Array, coefficients: Array) -> Affinity:
    """Return (|C| + |C|') / 2, where C has each sample's coefficients at unit length."""
    W = Edges(ends, abs(unit_rows(coefficients)) / 2)
    return Affinity(W, Edges(ends, coefficients))


@baseline(Footprint(3, 2), tol=NON_NEGATIVE)
def omp(task: Task, *, nonzeros: int = 10, tol: Any = 1e-6) -> Affinity:
    """SSC-OMP (You, Robinson and Vidal, 2016): orthogonal matching pursuit on the other samples.

    Args:
        nonzeros: the most samples that represent one. Static.
        tol: a sample is done once its squared residual is below this.

    >>> omp(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    rounding, steps = 16 * epsilon(task.X), jnp.arange(nonzeros)

    def pursue(G: Array, j: Array) -> tuple[Array, Array]:
        # Row t of `basis` has the products of all samples with the t-th orthonormal direction.
        def add(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            ends, basis, products, left = carry
            i = abs(products.at[j].set(0)).argmax().astype(ends.dtype)
            new = G[i] - basis[:, i] @ basis
            is_left = left > jnp.maximum(tol, rounding)
            is_useful = is_left & (abs(products[i]) > rounding) & (i != j) & (new[i] > rounding)
            new = new * inverse_root(new[i] * is_useful)
            ends, basis = ends.at[t].set(i), basis.at[t].set(new)
            return ends, basis, products - new[j] * new, left - new[j] ** 2

        first: tuple[Array, ...] = steps * 0, jnp.zeros((nonzeros, len(G)), G.dtype), G[j], G[j, j]
        ends, basis, _, _ = loops.fori_loop(0, nonzeros, add, first)
        triangle = basis[:, ends]

        def substitute(done: Array, c: Array) -> Array:
            t = nonzeros - 1 - done
            return c.at[t].set(divide(basis[t, j] - triangle[t] @ c, triangle[t, t]))

        return ends, loops.fori_loop(0, nonzeros, substitute, 0 * basis[:, j])

    return _affinity(*_code_each(task, pursue, 16))


def _elastic_net(G: Array, b: Array, c: Array, l1: Array, l2: Array, tol: Array) -> Array:
    """Minimise c'Gc / 2 - b'c + l1 |c|_1 + l2 |c|^2 / 2 by ADMM, starting from c."""
    rho = jnp.maximum(l1, (1 - abs(G).mean()) / 4)  # near the eigenvalues after the largest
    inverse = jnp.linalg.inv(G + (l2 + rho) * jnp.eye(len(G), dtype=G.dtype))
    start, inverse = inverse @ b, rho * inverse

    def fit(splits: Any) -> tuple[None, list[Array]]:
        return None, [start + inverse @ splits[0].target]

    def prox(v: Array, _: Any = None) -> Array:
        return soft_threshold(v, rho / l1)

    def step(_: Array, state: Any) -> Any:
        """With the objective divided by rho, mu is 1."""
        J, Y = state
        return admm.step(fit, [prox], [Split(J, Y, 1.0)], _RELAXATION)[2][0][:2]

    def advance(v: Array) -> tuple[Array, Array]:
        """The state is the copy plus its multiplier, which is what the prox acts on."""
        z = prox(v)
        J, Y = loops.fori_loop(0, _CHECKED_EVERY, step, (z, v - z))
        return J + Y, abs(J + Y - v).max()

    first = c + jnp.clip(b - G @ c - l2 * c, -l1, l1) / rho
    run = loop.begin(first, jnp.int32(Status.MAX_ITER), G.dtype)
    return prox(loop.iterate(run, advance, tol, _ADMM_STEPS).state)


@baseline(Footprint(3, 2), gamma=GROWTH, tau=Range(0, high=1), tol=NON_NEGATIVE)
def ensc(
    task: Task,
    *,
    gamma: Any = 50.0,
    tau: Any = 1.0,
    nonzeros: int = 50,
    active: int = 100,
    max_iter: int = 10,
    tol: Any = 1e-3,
) -> Affinity:
    """EnSC (You, Li, Robinson and Vidal, 2016): the elastic net of each sample on the others.

    It minimises tau |c|_1 + (1 - tau) / 2 |c|^2 + g / 2 |x - Xc|^2, where g is gamma times the
    least weight at which c is not zero.

    Args:
        gamma: the weight of the fit, above 1.
        tau: the share of the l1 norm; 1 gives the Lasso.
        nonzeros: how many of the largest coefficients are kept. Static.
        active: the size of the active set. A solution that does not fit in it is approximate, and
            the status is then `MAX_ITER`. Static.
        max_iter: the most active sets for one sample. Static.
        tol: the accuracy of the coefficients.

    >>> ensc(jnp.array([[1.0, 2.0, 0.0, 0.0], [0.0, 0.0, 1.0, 3.0]]), 2).labels.tolist()
    [0, 0, 1, 1]
    """
    size, tol = min(active, len(task.mask)), jnp.maximum(tol, 100 * epsilon(task.X))
    most = int(_KEPT * size) if size == active else size

    def solve(G: Array, j: Array) -> tuple[Array, ...]:
        b = G[j].at[j].set(0)
        l1 = jnp.maximum(abs(b).max(), epsilon(b)) / gamma

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            ends, c, products, _, done = carry
            strongest = lax.top_k(abs(c).astype(jnp.float32), most)[1]
            scores = abs(products).at[ends[strongest]].add(4 * (c[strongest] != 0)).at[j].set(-1)
            new = lax.top_k(scores.astype(jnp.float32), size)[1]
            rows, others = G[new], new != j
            inner = rows[:, new] * (others[:, None] & others[None, :])
            start = jnp.zeros_like(b).at[ends].add(c)[new]
            c = _elastic_net(inner, b[new], start, l1, l1 * (1 - tau) / tau, tol)
            products = (b - c @ rows).at[j].set(0)
            is_open = abs(products.at[new].set(0)).max() > l1 * (1 + 10 * tol)
            return new, c, products, is_open, done + 1

        def going(carry: tuple[Array, ...]) -> Array:
            is_full = (carry[4] > 3) & (jnp.count_nonzero(carry[1]) > most)
            return carry[3] & (carry[4] < max_iter) & ~is_full

        ends, c = jnp.arange(size, dtype=jnp.int32), jnp.zeros(size, b.dtype)
        first: tuple[Array, ...] = ends, c, b, b.any(), jnp.int32(0)
        ends, c, _, is_open, done = loops.while_loop(going, improve, first)
        kept = lax.top_k(abs(c).astype(jnp.float32), min(nonzeros, size))[1]
        return ends[kept], c[kept], is_open, done

    # A batch would wait for its slowest sample, and its LAPACK calls can deadlock CPU devices.
    ends, coefficients, is_open, rounds = _code_each(task, solve, None)
    cases = (failed(task.status), task.status), (is_open.any(), Status.MAX_ITER)
    status = first_status(*cases, default=Status.CONVERGED)
    return _affinity(ends, coefficients)._replace(n_iter=rounds.max(), status=status)
