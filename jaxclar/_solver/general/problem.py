"""The terms and maps of an objective, with the coordinates and the linear step that suit it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxclar._arrays.backend import Array
from jaxclar._solver import admm
from jaxclar._solver.admm import Split
from jaxclar._solver.general import least_squares
from jaxclar._solver.general.least_squares import LeastSquares, System
from jaxclar._solver.general.maps import (
    IDENTITY,
    Map,
    Product,
    along,
    as_product,
    linear_map,
    mixed_axes,
)
from jaxclar._solver.general.statement import (
    Form,
    Statement,
    Term,
    constant_terms,
    forms_of,
    terms_of,
)

RELAXATION = 1.6

Use = tuple[int, int]  # a term and a variable in it
Products = dict[
    Use, tuple[int, int]
]  # the axes of the variable and of the argument that each mixes
Shape = tuple[int, ...]


class Basis(NamedTuple):
    """The space that a variable stays in: for Z, the row space of X in X Z."""

    term: int  # the one that multiplies it
    product: Product

    def coordinates(self, V: Array) -> Array:
        return along(self.product.W.T, V, self.product.variable_axis)

    def expand(self, C: Array) -> Array:
        return along(self.product.W, C, self.product.variable_axis)


class Problem(NamedTuple):
    """An objective, ready for ADMM."""

    forms: list[Form]
    terms: list[Term]
    system: System
    make_step: Callable[[System], LeastSquares]
    bases: dict[int, Basis]  # by variable, for those that are held as coordinates
    constant: Array  # the part of the objective that `values` leaves out

    @property
    def copied(self) -> list[int]:
        """The terms that have a copy and a multiplier."""
        return [i for i, term in enumerate(self.terms) if term.mu_if_quadratic is None]

    def values(self, variables: list[Array], splits: list[Split]) -> list[Array]:
        """Return each term's value. A penalty that jumps at zero is taken of its copy."""
        copies = dict(zip(self.copied, splits, strict=True))
        return [
            penalty._value(
                copies[i].J
                if penalty._jumps and i in copies
                else self.system.argument(i, variables)
            )
            for i, (penalty, _) in enumerate(self.terms)
        ]

    def _converted(self, convert: Any, variables: list[Array], splits: Any) -> tuple[Any, Any]:
        def of_variable(v: int | None, A: Array) -> Array:
            return convert(self.bases[v], A) if v in self.bases else A

        def of_split(form: Form, split: Split) -> Split:
            return Split(of_variable(form.bare, split.J), of_variable(form.bare, split.Y), split.mu)

        forms = [self.forms[i] for i in self.copied]
        return [of_variable(*one) for one in enumerate(variables)], splits and [
            *map(of_split, forms, splits)
        ]

    def to_bases(self, variables: list[Array], splits: list[Split] | None) -> tuple[Any, Any]:
        """Return the variables and the splits as the iteration holds them."""
        forms = ((self.forms[i], self.system.offsets[i]) for i in self.copied)
        shapes = [(b if form.bare is None else variables[form.bare]).shape for form, b in forms]
        if splits is not None and [split.J.shape for split in splits] != shapes:
            raise ValueError("start is the minimum of other terms; pass start.variables instead")
        return self._converted(Basis.coordinates, variables, splits)

    def from_bases(self, variables: list[Array], splits: list[Split]) -> tuple[Any, Any]:
        """Return the variables and the splits whole."""
        return self._converted(Basis.expand, variables, splits)

    def weights(self, mus: Any) -> list[Array]:
        """Return the weight of every term in the least squares, from the mu of each copy."""
        given = dict(zip(self.copied, mus, strict=True))
        return [given.get(i, term.mu_if_quadratic) for i, term in enumerate(self.terms)]

    def stepper(self, proxes: Any = None) -> Callable[..., tuple[Any, Any, list[Split]]]:
        """Return a step of ADMM, from the last variables and the splits."""
        solve, copied = self.make_step(self.system), self.copied
        proxes = proxes or [self.terms[i].prox for i in copied]

        def fit(last: list[Array], splits: Any) -> tuple[list[Array], list[Array]]:
            targets = dict(zip(copied, (split.target for split in splits), strict=True))
            weights = self.weights([split.mu for split in splits])
            variables, arguments = solve([*map(targets.get, range(len(weights)))], weights, last)
            return variables, [arguments[i] for i in copied]

        return lambda last, splits: admm.step(
            functools.partial(fit, last), proxes, splits, RELAXATION
        )


def _shared_term(
    forms: list[Form], products: Products, variables: list[Shape], arguments: list[Shape]
) -> int | None:
    """Return the term for `least_squares.one_shared_term`, if the objective has that shape."""
    scales = [len(form.axes) == 1 and None not in next(iter(form.axes.values())) for form in forms]
    if scales.count(False) != 1:
        return None
    shared = scales.index(False)
    elsewhere = {v for i, form in enumerate(forms) if i != shared for v in form.axes}
    images = [image for _, image in products.values()]
    for v, axes in forms[shared].axes.items():
        if (shared, v) not in products and (
            None in axes or math.prod(variables[v]) != math.prod(arguments[shared])
        ):
            return None
    has_all = elsewhere == set(forms[shared].axes) == set(range(len(variables)))
    return shared if has_all and len(set(images)) == len(images) else None


def _completed(
    products: Products, shared: int | None, variables: list[Shape], arguments: list[Shape]
) -> dict[Use, str]:
    """Return which bases must be square: of two in one equation, the less oblong."""
    pairs: dict[int, list[tuple[int, Use]]] = {}
    for (i, v), (axis, image) in products.items():
        if shared is None:
            pairs.setdefault(v, []).append((abs(variables[v][axis] - arguments[i][image]), (i, v)))
        else:
            pairs.setdefault(shared, []).append((arguments[i][image], (i, v)))
    return {
        min(pair)[1]: "W" if shared is None else "U" for pair in pairs.values() if len(pair) > 1
    }


def _stays_in_basis(forms: list[Form], terms: list[Term], use: Use, axis: int) -> bool:
    """Return whether all else that is asked of a variable is a penalty that sees no rotation.

    Such a penalty only gains when the part of the variable that the product ignores is dropped.
    """
    others = [i for i, form in enumerate(forms) if use[1] in form.axes and i != use[0]]
    flag = "_ignores_right_rotation" if axis else "_ignores_left_rotation"
    return all(
        forms[i].bare is not None and getattr(terms[i].penalty, flag) and not terms[i].constraints
        for i in others
    )


def _maps(statement: Statement, inputs: Any, zeros: list[Array], form: Form) -> dict[int, Map]:
    """Return the map from each variable in a term to its argument."""
    if form.bare is not None:
        return {form.bare: IDENTITY}
    found = {}
    for v, axes in form.axes.items():
        argument = functools.partial(statement.argument, inputs, zeros, form, v)
        found[v] = linear_map(jax.linearize(argument, zeros[v])[1], zeros[v], axes)
    return found


def _products(forms: list[Form], variables: list[Shape], arguments: list[Shape]) -> Products:
    """Return the maps to factorise: the first product on each axis of each variable."""
    first: dict[tuple[int, int], tuple[Use, tuple[int, int]]] = {}
    for i, form in enumerate(forms):
        for v, axes in form.axes.items():
            if mixed := mixed_axes(axes, variables[v], arguments[i]):
                first.setdefault((v, mixed[0]), ((i, v), mixed))
    return dict(first.values())


def _linear_step(maps: least_squares.Maps, shared: int | None, variables: int) -> Any:
    if shared is not None:
        return functools.partial(least_squares.one_shared_term, shared=shared)
    if variables == 1 and all(one[0].is_scaling or isinstance(one[0], Product) for one in maps):
        return least_squares.one_variable
    return least_squares.by_conjugate_gradients


def make_problem(statement: Statement, inputs: Any, variables: list[Array]) -> Problem:
    """Find each term's offset and maps, factorise the products, and choose the linear step."""
    forms, zeros = forms_of(statement, variables), [jnp.zeros_like(V) for V in variables]
    at_zero = statement(inputs, zeros)
    terms, whole = terms_of(at_zero, forms), [at_zero.terms[form.places[0]][1] for form in forms]
    maps = [_maps(statement, inputs, zeros, form) for form in forms]

    shapes = [V.shape for V in variables], [b.shape for b in whole]
    products = _products(forms, *shapes)
    shared = _shared_term(forms, products, *shapes) if len(variables) > 1 else None
    square, bases, held = _completed(products, shared, *shapes), {}, list(zeros)
    for (i, v), (axis, image) in products.items():
        product = maps[i][v] = as_product(maps[i][v], zeros[v], axis, image, square.get((i, v)))
        if _stays_in_basis(forms, terms, (i, v), axis):
            bases[v], maps[i][v] = Basis(i, product), product.in_own_basis()
            held[v] = jnp.zeros_like(bases[v].coordinates(zeros[v]))
    offsets = [
        b if form.bare is None else held[form.bare] for form, b in zip(forms, whole, strict=True)
    ]

    constant = sum(term._value(jnp.asarray(A)) for term, A in constant_terms(at_zero, forms))
    for term, before, after in zip(terms, whole, offsets, strict=True):
        constant += term.penalty._of_dropped(before.shape, after)
    step = _linear_step(maps, shared, len(variables))
    return Problem(forms, terms, System(maps, offsets, held), step, bases, constant)
