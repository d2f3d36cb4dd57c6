"""What every penalty has, and the sum of terms that calling one begins."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import full_precision
from jaxclar._runtime.compilation import compiled
from jaxclar._validation import checks

Prox = Callable[[Array, Array], Array]

READY_MADE: dict[str, type["Penalty"]] = {}  # by name, which is how a saved model knows one


class Leeway(NamedTuple):
    """What a solver lets a prox do to be faster. A penalty may ignore all of it."""

    accuracy: Array | None = None  # the relative error that it may add; None for rounding alone
    by_gram: bool = False  # whether to try the Gram matrix first for singular values
    dtype: Any = None  # a narrower type for the products that make only a correction


@dataclasses.dataclass(frozen=True, repr=False)
class Penalty:
    """A function of a matrix, with its prox. A positive number times a penalty is one too.

    Calling it gives a term of an objective for `minimise`. It is a pytree whose leaves are its
    parameters and its weight. So those can be changed, batched and differentiated without a new
    compilation.

    Attributes:
        parameters: the numbers and arrays that its function takes after the first.
        weight: its factor, or None for 1.

    >>> from jaxclar import penalties
    >>> half = 0.5 * penalties.l1
    >>> float(half.value(np.array([[3.0, -1.0]]))), half.prox(np.array([[3.0, -1.0]]), 1.0).tolist()
    (2.0, [[2.5, -0.5]])
    """

    __module__ = "jaxclar.penalties"
    __array_ufunc__ = None  # so that NumPy's numbers leave a product to `__rmul__`

    parameters: tuple[Any, ...] = ()
    weight: Any = None
    _own: Any = None  # what is static: the user's function, if it has one

    # What a subclass declares. The solvers choose their routes by these alone.
    _name: ClassVar[str | None] = None  # only a ready-made penalty has one
    _is_convex: ClassVar[bool] = False
    _is_constraint: ClassVar[bool] = False  # its value is 0, and its prox a projection
    _is_quadratic: ClassVar[bool] = False  # it is the sum of the squares of `_factor`
    _is_entrywise: ClassVar[bool] = False  # it is a sum over the entries' absolute values
    _is_columnwise: ClassVar[bool] = False  # it is a sum over the columns' lengths
    _ignores_left_rotation: ClassVar[bool] = False  # f(QA) = f(A) for any orthogonal Q
    _ignores_right_rotation: ClassVar[bool] = False
    _only_zeroes_entries: ClassVar[bool] = False  # its prox keeps each entry or sets it to 0
    _is_polynomial: ClassVar[bool] = False  # its quick prox is products, which may be narrow
    _degree: ClassVar[int | None] = None  # scaling A by c scales the value by c to this power
    _mu_range: ClassVar[checks.Range] = checks.POSITIVE  # in which its fastest prox is right
    _parameter_range: ClassVar[checks.Range | None] = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda self: ((self.parameters, self.weight), self._own),
            lambda own, leaves: cls(*leaves, own),
        )
        if name := vars(cls).get("_name"):
            READY_MADE[name] = cls

    def __post_init__(self) -> None:
        if type(self) is Penalty:  # Release 0.4 pickled a user's penalty as a call of this class.
            migrated = self._own.migrate(self.parameters, self.weight)
            object.__setattr__(self, "__class__", type(migrated))
            vars(self).update(vars(migrated))

    def __call__(self, A: Array) -> "Objective":
        """Return this penalty of A, as a term of an objective."""
        A = jnp.asarray(A)
        if jnp.iscomplexobj(A):
            return Objective(((self._of_complex(), jnp.stack([A.real, A.imag])),))
        A = A.astype(checks.working_dtype(A.dtype))
        return Objective(((self._for(A.shape, A.dtype), A),))

    def value(self, A: Array) -> Array:
        """Return the penalty of a matrix. A constraint counts as 0, whether it holds or not.

        Args:
            A: the matrix.
        """
        penalty, A = self._checked(A)
        return _value(penalty, A)

    def prox(self, A: Array, mu: Array) -> Array:
        """Return the B that minimises the penalty of B plus mu / 2 |B - A|_F^2.

        Args:
            A: the matrix.
            mu: a number above 0.
        """
        penalty, A = self._checked(A)
        return _prox(penalty, A, checks.number("mu", mu, checks.POSITIVE, A.dtype))

    def _checked(self, A: Array) -> tuple["Penalty", Array]:
        A = checks.as_array("A", A)
        is_tensor = A.ndim > 2 and A.dtype.kind == "f"
        A = A.astype(checks.working_dtype(A.dtype)) if is_tensor else checks.matrix("A", A)
        return cast(self, A.dtype)._for(A.shape, A.dtype), A

    def __mul__(self, factor: Any) -> Self:
        if np.ndim(factor):
            raise ValueError(
                "the weight of a penalty must be one number; give an array as a parameter, as in "
                "entrywise(lambda e, W: W * e, W)"
            )
        checks.number("the weight of a penalty", factor, checks.NON_NEGATIVE, float)
        return dataclasses.replace(self, weight=self._weighted(factor))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        """Return the text that `jaxclar cluster` takes for a ready-made penalty."""
        text = self._title()
        if self.parameters:
            text += f"({', '.join(map(_show, self.parameters))})"
        return text if self.weight is None else f"{_show(self.weight)}*{text}"

    def _title(self) -> str:
        return self._name or self._own.name

    # A subclass defines the next two, which leave out the weight.

    def _unweighted_value(self, A: Array) -> Array:
        raise NotImplementedError

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        raise NotImplementedError

    # The solvers call the rest, on checked arrays.

    def _weighted(self, value: Array) -> Array:
        return value if self.weight is None else self.weight * value

    def _over_weight(self, mu: Array) -> Array:
        """Return the mu at which the prox without the weight is the one with it."""
        return mu if self.weight is None else mu / self.weight

    def _value(self, A: Array) -> Array:
        return self._weighted(self._unweighted_value(A))

    def _prox(self, A: Array, mu: Array, leeway: Leeway = Leeway()) -> Array:  # noqa: B008
        return self._unweighted_prox(A, self._over_weight(mu), leeway)

    def _removed(self, A: Array, mu: Array, leeway: Leeway = Leeway()) -> Array:  # noqa: B008
        """Return A less its prox, in the precision of A."""
        return A - cast(self, A.dtype)._prox(A, mu.astype(A.dtype), leeway)

    def _of_each(self, s: Array) -> Array:
        """Return the penalty of each singular value, if it `_is_isotropic`."""
        raise NotImplementedError

    def _shrink(self, s: Array, mu: Array) -> Array:
        """Return the prox of `_of_each`."""
        raise NotImplementedError

    def _factor(self, A: Array) -> Array:
        """Return the linear function of A whose squares a quadratic penalty sums."""
        return A

    def _of_dropped(self, shape: tuple[int, ...], A: Array) -> Array:
        """Return what the value loses when rows or columns of zeros shrink this shape to A's."""
        return 0.0

    def _for(self, shape: tuple[int, ...], dtype: Any) -> "Penalty":
        """Return the penalty for matrices of this shape, or refuse them."""
        return self

    def _among(self, mask: Array) -> "Penalty":
        """Return the penalty of a padded Z, in which the samples are those of `mask`."""
        return self

    def _of_complex(self) -> "Penalty":
        """Return the penalty of a complex array's real and imaginary parts, stacked."""
        raise ValueError(f"{self} takes no complex argument; pass it the real part")

    @property
    def _may_pad(self) -> bool:
        """Whether rows and columns of zeros leave its prox as it is."""
        return not any(map(np.ndim, self.parameters))

    @property
    def _is_isotropic(self) -> bool:
        """Whether it is one function of each singular value, whatever its position."""
        return self._ignores_left_rotation and self._ignores_right_rotation and self._may_pad

    @property
    def _jumps(self) -> bool:
        """Whether its value jumps at zero, so that rounding errors would count in it."""
        return False

    def _is_sound(self) -> Array:
        """Return whether its numbers are in range. Concrete ones were checked when it was built."""
        sound = [] if self.weight is None else [checks.NON_NEGATIVE.holds(self.weight)]
        if allowed := self._parameter_range:
            sound += map(allowed.holds, self.parameters)
        return jnp.array(sound, bool).all()


class Linear(Penalty):
    """The sum of the entries. It stands for a plain number that is added to an objective."""

    _is_convex = True

    def _title(self) -> str:
        return "a plain number"

    def _unweighted_value(self, A: Array) -> Array:
        return A.sum()

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return A - 1 / mu


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Objective:
    """A sum of terms, each of which came from calling a penalty. They add, and take weights.

    Attributes:
        terms: a pair of a penalty and its argument for each term.

    >>> from jaxclar.penalties import fro, l1
    >>> float((fro(np.array([[3.0]])) + 0.5 * l1(np.array([[-2.0]]))).value)
    10.0
    """

    __array_ufunc__ = None

    terms: tuple[tuple[Penalty, Array], ...]

    @property
    @full_precision
    def value(self) -> Array:
        """The sum itself. A constraint counts as 0, whether it holds or not."""
        return sum(cast(penalty, A.dtype)._value(A) for penalty, A in self.terms)

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, Objective):
            return Objective(self.terms + other.terms)
        if isinstance(other, Penalty) or np.ndim(other):
            raise ValueError(f"a term must be a penalty that is called, or a number; got {other}")
        if isinstance(other, numbers.Real) and other == 0:  # which `sum` starts from
            return self
        return self + Linear()(other)

    __radd__ = __add__

    def __sub__(self, number: Any) -> "Objective":
        return self + -1 * number

    def __mul__(self, factor: Any) -> "Objective":
        if isinstance(factor, Objective):
            raise ValueError("terms add and take weights, but two of them cannot be multiplied")
        return Objective(tuple((penalty * factor, A) for penalty, A in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Objective":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return " + ".join(f"{penalty} of {np.shape(A)}" for penalty, A in self.terms)


def _show(value: Any) -> str:
    if not checks.is_concrete(value) or np.ndim(value) or not isinstance(value + 0, _NUMBERS):
        return "..."
    return np.format_float_positional(np.asarray(value + 0.0).flat[0], trim="-")


_NUMBERS = numbers.Real, np.ndarray, jax.Array


def cast(tree: Any, dtype: Any) -> Any:
    """Return penalties with all their numbers in one precision. Flags and indices stay."""

    def convert(leaf: Any) -> Any:
        is_index = np.ndim(leaf) and not jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf if is_index else namespace(leaf).asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


@compiled
def _value(penalty: Penalty, A: Array) -> Array:
    return penalty._value(A)


@compiled
def _prox(penalty: Penalty, A: Array, mu: Array) -> Array:
    return weighted_prox(penalty, A, mu, Leeway())


def weighted_prox(penalty: Penalty, A: Array, mu: Array, leeway: Leeway) -> Array:
    """Return the prox for any weight, 0 among them.

    At 0 it is A. Its derivative in the weight is there taken from a weight just above.
    """
    if penalty.weight is None:
        return penalty._prox(A, mu, leeway)
    weight, size = penalty.weight, abs(A).max()
    small = jax.lax.stop_gradient(np.finfo(A.dtype).eps ** 0.5 * mu * jnp.where(size > 0, size, 1))
    J = dataclasses.replace(penalty, weight=jnp.where(weight > 0, weight, small))._prox(
        A, mu, leeway
    )
    return jnp.where(weight > 0, J, A if penalty._is_constraint else A + weight / small * (J - A))
