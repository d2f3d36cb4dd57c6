"""The linear step of `minimise`: the variables that fit all the arguments to their targets.

It has to be exact, and cheap to repeat with new weights. Nearly every map of this field multiplies
a variable on one side, so the normal equations read c V + a P V + b V Q = R. The eigenvectors of P
and Q solve those for any c, a and b. There are three cases:

one variable      with a product on at most each side
one shared term   as in X - XZ - LX - E, whose variables are elsewhere only scaled
anything else     by conjugate gradients, for which the first case is the preconditioner
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide, epsilon, stored_transpose
from jaxclar._solver.general.maps import Map, Product, along

Maps = list[dict[int, Map]]  # for each term, by variable
# From the terms' targets, their weights and the last variables, to the variables and arguments.
# A target of None is zero.
LeastSquares = Callable[
    [Sequence[Any], Sequence[Array], list[Array]], tuple[list[Array], list[Array]]
]

_MOST_STEPS = 500  # of conjugate gradients


class System(NamedTuple):
    """The arguments A v + b, and a force f that adds -f'v to the least squares."""

    maps: Maps
    offsets: list[Array]
    forces: list[Array]
    # By how much conjugate gradients shrink the residual. They start from the last variables.
    reduction: Array | float = 1e-3

    def argument(self, term: int, variables: list[Array]) -> Array:
        return sum(
            (A.forward(variables[v]) for v, A in self.maps[term].items()), self.offsets[term]
        )

    def pull(self, variable: int, targets: Any, weights: Any, but: int | None = None) -> Array:
        """Return the right side of a variable's normal equations, without the term `but`."""
        total = self.forces[variable]
        for i, maps in enumerate(self.maps):
            if variable in maps and i != but:
                wanted = -self.offsets[i] if targets[i] is None else targets[i] - self.offsets[i]
                total = total + weights[i] * maps[variable].adjoint(wanted)
        return total

    def scaling(self, variable: int, weights: Any, but: Any = ()) -> Array:
        """Return the multiple of the identity that stands for the terms other than these."""
        used = (i for i, maps in enumerate(self.maps) if variable in maps and i not in but)
        return sum((weights[i] * self.maps[i][variable].gain for i in used), 0.0)


class Side(NamedTuple):
    """A symmetric matrix B diag(t) B' that acts along one axis. None for B is the identity."""

    axis: int
    basis: Array | None
    transposed: Array | None
    t: Array

    @classmethod
    def of(cls, axis: int, basis: Array | None, s: Array) -> "Side":
        t = s * s if basis is None else jnp.pad(s * s, (0, basis.shape[1] - len(s)))
        return cls(axis, basis, None if basis is None else stored_transpose(basis), t)

    def into(self, V: Array) -> Array:
        return V if self.basis is None else along(self.transposed, V, self.axis)

    def out_of(self, V: Array) -> Array:
        return V if self.basis is None else along(self.basis, V, self.axis)

    def values(self, ndim: int) -> Array:
        return self.t.reshape([-1 if axis == self.axis else 1 for axis in range(ndim)])


def _sylvester(
    R: Array, c: Array, sides: Sequence[tuple[Array, Side]], inside: Array | None = None
) -> tuple[Array, list[Array]]:
    """Solve c V + a P V + b V Q = R + B inside, for the basis B of P.

    `sides` has (a, P) and (b, Q), or fewer; the basis of Q is square. It returns V, and V in each
    basis. With a large a or b, float32 would lose those if they were taken from V, and the
    smaller parts of a right side that held `inside`.
    """
    if not sides:
        return divide(R, c), []
    absent = 0.0, Side(0, None, None, jnp.zeros(1, R.dtype))
    (a, P), (b, Q), *_ = *sides, absent
    level = c + b * Q.values(R.ndim)
    gain, outside = divide(1.0, level + a * P.values(R.ndim)), divide(1.0, level)
    if _is_square(P.basis):
        found = gain * Q.into(P.into(R) if inside is None else P.into(R) + inside)
        return P.out_of(Q.out_of(found)), [Q.out_of(found), P.out_of(found)]
    R = Q.into(R)
    seen = P.into(R)
    found = gain * (seen if inside is None else seen + Q.into(inside))
    whole = outside * R + P.out_of(found - outside * seen)
    return Q.out_of(whole), [Q.out_of(found), whole]


def products_of(maps: Maps, variable: int) -> list[int]:
    """Return the terms that multiply this variable: the thinner first, or else the taller."""
    found = [i for i, one in enumerate(maps) if isinstance(one.get(variable), Product)]
    return sorted(found, key=lambda i: (_is_square(maps[i][variable].W), -len(maps[i][variable].U)))  # type: ignore[attr-defined]


def _is_square(basis: Array | None) -> bool:
    return basis is None or basis.shape[0] == basis.shape[1]


def _variable_sides(system: System, variable: int) -> dict[int, Side]:
    products: Any = {i: system.maps[i][variable] for i in products_of(system.maps, variable)}
    return {i: Side.of(A.variable_axis, A.W, A.s) for i, A in products.items()}


def one_variable(system: System) -> LeastSquares:
    """Return the step for one variable, in terms that scale it or are its `Product`s."""
    sides = _variable_sides(system, 0)
    main = next(iter(sides), None)
    product: Any = None if main is None else system.maps[main][0]
    if product:
        to_basis, from_basis = product.to_basis(), product.from_basis()
        offset = to_basis(system.offsets[main])  # type: ignore[index]

    def solve(targets: Any, weights: Any, _: Any) -> tuple[list[Array], list[Array]]:
        inside = None
        if product:
            wanted = -offset if targets[main] is None else to_basis(targets[main]) - offset
            inside = weights[main] * wanted
        R, c = system.pull(0, targets, weights, but=main), system.scaling(0, weights, but=sides)
        V, seen = _sylvester(R, c, [(weights[i], side) for i, side in sides.items()], inside=inside)
        arguments = [
            from_basis(seen[0]) + system.offsets[i] if i == main else system.argument(i, [V])
            for i in range(len(system.maps))
        ]
        return [V], arguments

    return solve


def one_shared_term(system: System, shared: int) -> LeastSquares:
    """Return the step by Woodbury's identity, which solves for that term's multiplier first."""
    maps, variables = system.maps[shared], range(len(system.forces))
    products: Any = {v: A for v, A in maps.items() if isinstance(A, Product)}
    order = sorted(products, key=lambda v: _is_square(products[v].U))
    sides = {v: Side.of(products[v].argument_axis, products[v].U, products[v].s) for v in order}

    def moved(v: int, y: Array, seen: list[Array]) -> Array:
        """Return A'y. For a product that comes from U'y, which is known more exactly than y."""
        if v not in products:
            return maps[v].adjoint(y)
        A, side = products[v], Side(products[v].variable_axis, products[v].W, None, products[v].s)
        inside = lax.slice_in_dim(seen[order.index(v)], 0, len(A.s), axis=A.argument_axis)
        inside = inside if A.argument_axis == A.variable_axis else inside.T
        return side.out_of(inside * side.values(y.ndim))

    def solve(targets: Any, weights: Any, _: Any) -> tuple[list[Array], list[Array]]:
        # A weight of 0 leaves a variable free, and a tiny one holds it no more than rounding does.
        least = [epsilon(system.forces[v]) * weights[shared] * maps[v].gain for v in variables]
        c = [jnp.maximum(system.scaling(v, weights, but=[shared]), least[v]) for v in variables]
        alone = [divide(system.pull(v, targets, weights, but=shared), c[v]) for v in variables]
        target = 0.0 if targets[shared] is None else targets[shared]
        give = [divide(weights[shared], one) for one in c]
        level = 1 + sum(give[v] * maps[v].gain for v in variables if v not in sides)
        misfit = target - system.argument(shared, alone)
        left, seen = _sylvester(misfit, level, [(give[v], side) for v, side in sides.items()])
        found = [alone[v] + give[v] * moved(v, left, seen) for v in variables]
        arguments = [
            target - left if i == shared else system.argument(i, found)
            for i in range(len(system.maps))
        ]
        return found, arguments

    return solve


def _inner(a: list[Array], b: list[Array]) -> Array:
    return sum(jnp.sum(x * y) for x, y in zip(a, b, strict=True))


def _moved(a: list[Array], step: Array, b: list[Array]) -> list[Array]:
    return [x + step * y for x, y in zip(a, b, strict=True)]


def _conjugate_gradients(
    precondition: Any, normal: Any, right: list[Array], reduction: Array
) -> list[Array]:
    def step(carry: Any) -> Any:
        x, residual, direction, size, count = carry
        image = normal(direction)
        length = divide(size, _inner(direction, image))
        residual = _moved(residual, -length, image)
        aim = precondition(residual)
        new = _inner(residual, aim)
        return (
            _moved(x, length, direction),
            residual,
            _moved(aim, divide(new, size), direction),
            new,
            count + 1,
        )

    aim = precondition(right)
    size = _inner(right, aim)
    first = [0 * one for one in right], right, aim, size, jnp.int32(0)
    return loops.while_loop(
        lambda c: (c[3] > reduction**2 * size) & (c[4] < _MOST_STEPS), step, first
    )[0]


def by_conjugate_gradients(system: System) -> LeastSquares:
    """Return the step for any maps."""
    variables, terms = range(len(system.forces)), range(len(system.maps))
    sides = [_variable_sides(system, v) for v in variables]
    linear = system._replace(offsets=[0.0 for _ in terms], forces=[0.0 for _ in variables])

    def solve(targets: Any, weights: Any, last: list[Array]) -> tuple[list[Array], list[Array]]:
        def normal(x: list[Array]) -> list[Array]:
            images = [linear.argument(i, x) for i in terms]
            return [linear.pull(v, images, weights) for v in variables]

        def precondition(R: list[Array]) -> list[Array]:
            weighted = [[(weights[i], side) for i, side in one.items()] for one in sides]
            c = [system.scaling(v, weights, but=sides[v]) for v in variables]
            return [_sylvester(R[v], c[v], weighted[v])[0] for v in variables]

        misfits = [
            (0.0 if targets[i] is None else targets[i]) - system.argument(i, last) for i in terms
        ]
        right = [linear._replace(forces=system.forces).pull(v, misfits, weights) for v in variables]
        solver = functools.partial(_conjugate_gradients, precondition, reduction=system.reduction)
        found = _moved(last, 1.0, lax.custom_linear_solve(normal, right, solver, symmetric=True))
        return found, [system.argument(i, found) for i in terms]

    return solve
