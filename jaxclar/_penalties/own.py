"""A user's own functions: frozen as they are when given, and refused if the prox would be wrong."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._arrays.backend import Array
from jaxclar._penalties.base import Leeway, Penalty, cast
from jaxclar._tracing.frozen import Frozen, digest_of, freeze
from jaxclar._tracing.structure import Dependence, dependences
from jaxclar._validation import checks

_POINTS = np.r_[0, np.logspace(-6, 3, 577)]  # at which a function is tried
_STAND_IN = 2.7  # for a parameter that is traced; the next is greater by 1
_BY_POSITION = "give weights by position as a parameter, as in spectral(lambda s, w: w * s, w)"


def _name_of(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


@dataclasses.dataclass(frozen=True)
class ScalarFunction:
    """A function of one number and some parameters, which applies to arrays entry by entry."""

    digest: str
    name: str
    functions: tuple[Any] = dataclasses.field(compare=False)  # as it was given, for pickle
    programs: dict[Any, tuple[Frozen, Any]] = dataclasses.field(compare=False)  # by precision
    is_linear: bool  # in s, so that its prox is a soft threshold
    jumps: bool = False  # at zero
    is_convex: bool = False  # as far as it was tried

    def __call__(self, s: Array, *parameters: Array) -> Array:
        program, constants = self.programs[np.dtype(s.dtype)]
        given = (jnp.asarray(one, s.dtype) for one in (s, *parameters))
        return jnp.vectorize(functools.partial(program, constants))(*given)


def _frozen(function: Callable[..., Array], count: int, dtype: Any) -> tuple[Frozen, list[Any]]:
    name, number = _name_of(function), jax.ShapeDtypeStruct((), dtype)

    def of_numbers(*numbers: Array) -> Array:
        value = jnp.asarray(function(*numbers), dtype)
        if value.ndim:
            raise ValueError(
                f"the penalty {name} must give one number for one number; pass an array as a "
                "parameter, as in entrywise(lambda e, W: W * e, W)"
            )
        return value

    try:
        with jax.enable_x64(dtype == np.float64):
            program, constants = freeze(of_numbers, *[number] * (1 + count))
    except IndexError:
        raise ValueError(f"the penalty {name} must act number by number; {_BY_POSITION}") from None
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ValueError(
            f"the penalty {name} must take an array and its {count} parameters, act number by "
            f"number, and be written with jax.numpy: {_first_line(error)}"
        ) from None
    if not all(map(checks.is_concrete, constants)):
        raise ValueError(f"the penalty {name} closes over a traced value; pass that as a parameter")
    return program, [np.array(one) for one in constants]


def _values(own: ScalarFunction, s: np.ndarray, parameters: Any) -> np.ndarray:
    """Evaluate in float64, on the host, whatever is being traced."""
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.ensure_compile_time_eval(), jax.enable_x64(True), jax.default_device(cpu):
        return np.asarray(_evaluate(own, s, *parameters))


_evaluate = jax.jit(lambda own, *arguments: own(*arguments), static_argnums=0)


def _refuse_jumps(own: ScalarFunction, parameters: tuple[float, ...]) -> None:
    """Refuse a jump or a cliff away from zero, which the prox's search by slopes would miss.

    Bisection follows the steeper half of each cell of a grid. A smooth rise halves at every step.
    """

    def f(s: np.ndarray) -> np.ndarray:
        return _values(own, s, parameters)

    low, high = _POINTS[:-1].copy(), _POINTS[1:].copy()
    low[0] = high[0]
    below, above = f(low), f(high)
    around = f(high * 1.1) - f(low / 1.1)
    rounding = 1e-9 * np.maximum(abs(above), abs(f(np.ones_like(low))))
    for step in range(40):
        middle = (low + high) / 2
        value = f(middle)
        is_lower = value - below > above - value
        low, below = np.where(is_lower, low, middle), np.where(is_lower, below, value)
        high, above = np.where(is_lower, middle, high), np.where(is_lower, value, above)
        if step == 4:  # the cells are now a thousandth of their position wide
            is_cliff = above - below > around / 4 + rounding
    if (places := high[is_cliff | (above - below > rounding + 1e-4 * around)]).size:
        raise ValueError(
            f"the penalty {own.name} jumps at {places[0]:.3g}, and its prox can be found only if "
            "it jumps nowhere but at 0; give the prox too, with penalties.custom"
        )


@functools.lru_cache(maxsize=256)
def _tried(own: ScalarFunction, parameters: tuple[float, ...], are_real: bool) -> tuple[bool, bool]:
    """Refuse a function whose prox would be wrong. Return whether it jumps at 0, and is convex."""
    values, points = _values(own, _POINTS, parameters), _POINTS[1::36]
    with jax.ensure_compile_time_eval():
        together = np.asarray(own.functions[0](jnp.asarray(points), *parameters), float)
    close: Any = dict(rtol=1e-3, atol=1e-4 * np.nanmax(abs(values[1::36]), initial=0))
    if together.shape != points.shape or not np.allclose(
        together, values[1::36], equal_nan=True, **close
    ):
        raise ValueError(f"the penalty {own.name} must act entry by entry; {_BY_POSITION}")
    if are_real and (places := _POINTS[~np.isfinite(values)]).size:
        raise ValueError(f"the penalty {own.name} is not finite at {places[0]:.3g}")
    falls = np.diff(values) < -1e-9 * np.maximum(abs(values[1:]), 1)
    if are_real and falls.any():
        fault = f"the penalty {own.name} decreases after {_POINTS[falls.argmax()]:.3g}"
        raise ValueError(f"{fault}; it must never fall")
    _refuse_jumps(own, parameters)
    # Any finite slope would leave far less of a rise than this.
    zero, near, far = _values(own, np.resize([0, 1e-12, 1e-2], len(_POINTS)), parameters)[:3]
    slopes = np.diff(values) / np.diff(_POINTS)
    return bool(near - zero > 1e-6 * (far - zero)), bool(
        (np.diff(slopes) >= -1e-6 * slopes[1:]).all()
    )


def _extremes(parameters: tuple[Any, ...]) -> set[tuple[float, ...]]:
    """Return the parameters at each place where one of them is least or greatest."""
    arrays = [one.ravel() for one in np.broadcast_arrays(*map(np.asarray, parameters))]
    places = [int(find(one)) for one in arrays for find in (np.argmin, np.argmax)] or [0]
    return {tuple(float(one[place]) for one in arrays) for place in places}


def scalar_function(function: Any, parameters: tuple[Any, ...]) -> ScalarFunction:
    """Return a user's f(s, *parameters), or refuse it."""
    if not callable(function):
        raise ValueError(f"a penalty is built from a function, got {function!r}")
    precisions = map(np.dtype, (np.float32, np.float64))
    programs = {dtype: _frozen(function, len(parameters), dtype) for dtype in precisions}
    widest, constants = programs[np.dtype(np.float64)]
    digest = digest_of(widest.digest, constants)
    inputs = [Dependence({0: ()}), *[Dependence({})] * len(parameters)]
    is_linear = dependences(widest.jaxpr, inputs)[0].fault is None
    own = ScalarFunction(digest, _name_of(function), (function,), programs, is_linear)
    are_real = all(map(checks.is_concrete, parameters))
    stand_ins = tuple(_STAND_IN + i for i in range(len(parameters)))
    with np.errstate(all="ignore"):
        found = [
            _tried(own, one, are_real) for one in _extremes(parameters if are_real else stand_ins)
        ]
    jumps, is_convex = zip(*found, strict=True)
    return dataclasses.replace(own, jumps=any(jumps), is_convex=all(is_convex))


def require_rising_slopes(own: ScalarFunction, parameters: tuple[Any, ...]) -> None:
    """Refuse parameters under which a larger singular value would shrink below a smaller one."""
    if not any(map(np.ndim, parameters)) or not all(map(checks.is_concrete, parameters)):
        return
    if any(np.ndim(one) > 1 for one in parameters):
        raise ValueError(f"a parameter of {own.name} must be one number, or one a singular value")
    s, *each = np.broadcast_arrays(_POINTS[::18, None], *(np.float64(one) for one in parameters))
    rises = np.diff(_values(own, s, each), axis=0)
    if (np.diff(rises, axis=1) < -1e-6 * abs(rises[:, 1:]) - 1e-12 * abs(rises).max()).any():
        raise ValueError(
            f"the penalty {own.name} must not weigh a singular value more than the next smaller "
            "one, or its prox would reorder them; give the prox too, with penalties.custom"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixFunctions:
    """A user's value(A, *parameters) and prox(A, mu, *parameters). The value may be None."""

    functions: tuple[Any, Any]
    # Once the matrix is known: its shape and type, both functions frozen, and the number of
    # parameters. The arrays that the functions close over follow those.
    frozen: tuple[Any, Frozen, int] | None = None

    @property
    def name(self) -> str:
        return _name_of(self.functions[0] or self.functions[1])

    def _identity(self) -> Any:
        return self.frozen or tuple(map(id, self.functions))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixFunctions) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def both(self, A: Array, mu: Array, *parameters: Array) -> tuple[Array, Array]:
        value, prox = self.functions
        nearest = jnp.asarray(prox(A, mu, *parameters), A.dtype)
        total = jnp.asarray(np.nan if value is None else value(A, *parameters), A.dtype)
        if nearest.shape != A.shape or total.ndim:
            raise ValueError(
                f"the penalty {self.name} must have one number as its value, and a prox of the "
                f"shape {A.shape}; got the shapes {total.shape} and {nearest.shape}"
            )
        return total, nearest


class Custom(Penalty):
    """Any function of a matrix, of which nothing is known but its value and its prox."""

    _may_pad = False

    @property
    def is_bare_prox(self) -> bool:
        """Whether it was given as a plain function prox(A, mu), with no value."""
        return self._own.functions[0] is None

    def _thawed(self) -> "Custom":
        if self._own.frozen is None:
            return self
        given = self.parameters[: self._own.frozen[2]]
        return Custom(given, self.weight, MatrixFunctions(self._own.functions))

    def __repr__(self) -> str:
        return Penalty.__repr__(self._thawed())

    def _for(self, shape: tuple[int, ...], dtype: Any) -> Penalty:
        """Freeze the functions, so that what they close over is traced like a parameter."""
        given = self._thawed()
        A, mu = jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct((), dtype)
        parameters = cast(given.parameters, dtype)
        with jax.enable_x64(dtype == np.float64):
            program, constants = freeze(given._own.both, A, mu, *parameters)
        own = MatrixFunctions(given._own.functions, (A, program, len(parameters)))
        return Custom((*parameters, *constants), self.weight, own)

    def _both(self, A: Array, mu: Array) -> tuple[Array, Array]:
        frozen = self._own.frozen
        if frozen is None or (frozen[0].shape, frozen[0].dtype) != (A.shape, A.dtype):
            given = self._thawed()
            return given._own.both(A, mu, *given.parameters)
        _, program, count = frozen
        types = (variable.aval.dtype for variable in program.jaxpr.constvars)
        constants = list(map(jnp.asarray, self.parameters[count:], types))
        return program(constants, A, jnp.asarray(mu, A.dtype), *self.parameters[:count])

    def _unweighted_value(self, A: Array) -> Array:
        return self._both(A, jnp.ones((), A.dtype))[0]

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return self._both(A, mu)[1]
