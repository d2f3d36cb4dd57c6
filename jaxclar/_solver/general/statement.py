"""From a user's objective to a traced program, and from that to a list of terms."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import full_precision, length
from jaxclar._penalties.base import Leeway, Objective, Penalty, cast, weighted_prox
from jaxclar._penalties.own import Custom
from jaxclar._penalties.ready_made import Frobenius
from jaxclar._tracing.frozen import Frozen, freeze
from jaxclar._tracing.structure import Axes, Dependence, dependences
from jaxclar._validation import checks


class Form(NamedTuple):
    """What is static about a term. Constraints that share its copy are counted in with it."""

    places: tuple[int, ...]  # in the objective: that of the term, and then of those constraints
    axes: dict[int, Axes]  # by variable
    bare: int | None  # the variable that its argument is, if it is one of them itself


class Statement(NamedTuple):
    """All that is static about an objective. Equal statements share their compiled program."""

    objective: Frozen  # of the list of variables and the list of numbers
    names: tuple[str, ...]  # of the variables, for messages

    def __call__(self, inputs: Any, variables: list[Array]) -> Objective:
        """Return the objective, for the arrays that it closes over and those in its `args`."""
        constants, numbers = inputs
        return self.objective(constants, variables, numbers)

    def argument(self, inputs: Any, others: list[Array], form: Form, v: int, V: Array) -> Array:
        """Return a term's argument as a function of variable v."""
        return self(inputs, [*others[:v], V, *others[v + 1 :]]).terms[form.places[0]][1]


class Term(NamedTuple):
    """A penalty, and the constraints on the same argument that only set entries to zero."""

    penalty: Penalty
    constraints: tuple[Penalty, ...]

    def prox(self, A: Array, mu: Array) -> Array:
        """The constraints come first, since the penalty's prox keeps zeros and signs."""
        for one in (*self.constraints, self.penalty):
            A = weighted_prox(one, A, mu, Leeway(by_gram=True))
        return A

    @property
    def may_constrain(self) -> bool:
        """Whether the penalty itself may be a constraint, which its value would not show."""
        return self.penalty._is_constraint or isinstance(self.penalty, Custom)

    def breach(self, A: Array, gap: Array) -> Array:
        """Return how far from the constraints an argument may be, at this gap from its copy."""
        if self.may_constrain:
            return gap
        return sum(
            (length(A - weighted_prox(one, A, 1.0, Leeway())) for one in self.constraints), 0 * gap
        )

    @property
    def mu_if_quadratic(self) -> Array | None:
        """A sum of squares needs no copy: it joins the least squares with this fixed weight."""
        return self.penalty._weighted(2.0) if self.penalty._is_quadratic else None


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, (bool, np.bool_)):
        return False
    return isinstance(leaf, numbers.Real) or hasattr(leaf, "__array__") or hasattr(leaf, "tocsc")


def precision_of(variables: list[Array], args: Mapping[str, Any]) -> np.dtype:
    """Return the widest type among the variables and the arrays of floats in `args`."""
    arrays = [one for one in jax.tree.leaves(args) if np.ndim(one) and hasattr(one, "dtype")]
    floats = [one for one in arrays if jnp.issubdtype(one.dtype, jnp.floating)]
    return np.result_type(*(checks.working_dtype(one.dtype) for one in (*variables, *floats)))


def _as_input(name: str, leaf: Any, dtype: np.dtype) -> Array:
    """Return numbers, floats and pixels in the working precision. Flags and indices stay."""
    A = checks.as_array(name, leaf)
    is_real = (
        jnp.issubdtype(A.dtype, jnp.floating) or A.dtype in (np.uint8, np.uint16) or not A.ndim
    )
    return A.astype(dtype) if is_real and A.dtype != dtype and A.dtype.kind != "c" else A


def _with_sums_of_squares(objective: Any, dtype: np.dtype) -> Objective:
    if not isinstance(objective, Objective):
        raise ValueError(
            "the objective must return a sum of penalties that are called, such as "
            f"nuclear(Z) + l1(X - X @ Z); got {type(objective).__name__}"
        )
    terms = []
    for penalty, A in objective.terms:
        penalty, A = cast(penalty, dtype), A.astype(dtype)
        if penalty._is_quadratic:
            penalty, A = Frobenius(weight=penalty.weight), penalty._factor(A)
        terms.append((penalty, A))
    return Objective(tuple(terms))


@full_precision
def state(
    objective: Callable[..., Objective], start: Any, args: Mapping[str, Any], dtype: np.dtype
) -> tuple[Statement, Any]:
    """Trace the objective. Return its statement, and the inputs that go with that."""
    paths, leaves = zip(*jax.tree.leaves_with_path(start), strict=True)
    shapes = [jax.ShapeDtypeStruct(np.shape(leaf), dtype) for leaf in leaves]
    named, layout = jax.tree.flatten_with_path(dict(args))
    given = [leaf for _, leaf in named]

    def trace(places: list[int]) -> tuple[Statement, Any]:
        def of_lists(variables: list[Array], traced: list[Array]) -> Objective:
            merged = dict(enumerate(given)) | dict(zip(places, traced, strict=True))
            keywords = jax.tree.unflatten(jax.tree.structure(start), variables)
            keywords |= jax.tree.unflatten(layout, merged.values())
            return _with_sums_of_squares(objective(**keywords), dtype)

        traced = [_as_input(_name(named[i][0]), given[i], dtype) for i in places]
        frozen, constants = freeze(of_lists, shapes, traced)
        if jax.sharding.get_abstract_mesh().manual_axes:  # The variables vary as the data do.
            like = [jnp.asarray(leaf, dtype) for leaf in leaves]
            like, traced, _ = loops.alike((like, traced, constants))
            frozen, constants = freeze(of_lists, like, traced)
        return Statement(frozen, tuple(map(_name, paths))), (constants, traced)

    places = [i for i, leaf in enumerate(given) if _is_number(leaf)]
    floats = [i for i in places if not isinstance(given[i], numbers.Integral)]
    try:
        return trace(places)
    except (TypeError, IndexError, ValueError):
        if floats == places:
            raise
    return trace(floats)  # An integer is a shape or an index here, so it has to be static.


def _name(path: Any) -> str:
    return f"{path[0].key}{jax.tree_util.keystr(path[1:])}"


def forms_of(statement: Statement, variables: list[Array]) -> list[Form]:
    """Return the form of each term that has a variable in it, or refuse one that is not affine."""
    jaxpr, names = statement.objective.jaxpr, statement.names
    inputs = [Dependence({i: tuple(range(V.ndim))}) for i, V in enumerate(variables)]
    inputs += [Dependence({})] * (len(jaxpr.invars) - len(inputs))
    results = dependences(jaxpr, inputs)
    terms = jax.tree.unflatten(statement.objective.results, range(len(results))).terms
    forms: dict[int, Form] = {}
    for place, (penalty, argument) in enumerate(terms):
        title = f"term {place + 1} of the objective, {penalty._title()},"
        axes, fault = results[argument]
        if fault:
            used = " and ".join(names[i] for i in sorted(axes))
            raise ValueError(f"{title} is not affine in {used}: its argument applies `{fault}`")
        if inside := [names[i] for leaf in jax.tree.leaves(penalty) for i in results[leaf].axes]:
            raise ValueError(f"{title} has a weight or a parameter that depends on {inside[0]}")
        if axes:
            same = (v for v in axes if jaxpr.invars[v] is jaxpr.outvars[argument])
            forms[place] = Form((place,), axes, next(same, None))
    if unused := [
        name for i, name in enumerate(names) if not any(i in f.axes for f in forms.values())
    ]:
        raise ValueError(f"the objective does not depend on {unused[0]}, which is in start")
    return _sharing_copies(forms, [(penalty, jaxpr.outvars[A]) for penalty, A in terms])


def _sharing_copies(forms: dict[int, Form], terms: list[tuple[Penalty, Any]]) -> list[Form]:
    """Join each constraint that only zeroes entries to a term whose prox composes with it."""

    def composes(place: int) -> bool:
        penalty = terms[place][0]
        return penalty._is_entrywise or penalty._is_columnwise or penalty._only_zeroes_entries

    for place in [place for place in forms if terms[place][0]._only_zeroes_entries]:
        same = (i for i in forms if i != place and terms[i][1] is terms[place][1])
        if (host := next(filter(composes, same), None)) is not None:
            forms[host] = forms[host]._replace(places=forms[host].places + forms.pop(place).places)
    return list(forms.values())


def terms_of(objective: Objective, forms: list[Form]) -> list[Term]:
    """Return the penalties of each form."""
    penalties = [[objective.terms[place][0] for place in form.places] for form in forms]
    return [Term(first, tuple(others)) for first, *others in penalties]


def constant_terms(objective: Objective, forms: list[Form]) -> list[tuple[Penalty, Array]]:
    """Return the terms that have no variable in them."""
    moving = {place for form in forms for place in form.places}
    return [term for place, term in enumerate(objective.terms) if place not in moving]
