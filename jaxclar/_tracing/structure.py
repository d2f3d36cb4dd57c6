"""Read from a traced objective how each term depends on each variable.

For a value and a variable that it depends on, the `Axes` say where each axis of the variable has
come through intact: all its slices have met the same linear map, and none has met another. In X Z
the columns of Z are intact, and in 2 Z' both axes are. That tells the linear step which small
matrices to factorise. Where a rule is missing here, the step is slower, but no less right.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, Var

Axes: TypeAlias = tuple[int | None, ...]  # for each axis of a variable, its place in the value
_CALLS = "jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"
_SUMS = "add", "add_any", "sub", "complex"
_ENTRY_BY_ENTRY = (*_SUMS, "neg", "real", "imag", "conj", "copy", "convert_element_type")
_WEIGHTED = "mul", "div", "select_n"


class Dependence(NamedTuple):
    """How a value depends on the variables."""

    axes: dict[int, Axes]  # by the number of each variable that it depends on
    fault: str | None = None  # the first operation on the way that is not affine


def _other_axes(ndim: int, removed: Sequence[int]) -> list[int]:
    return [axis for axis in range(ndim) if axis not in removed]


def _place_after(equation: Any, operand: int, axis: int) -> int | None:
    """Return where an operation puts an axis of an operand, if it treats all its slices alike."""
    name, given = equation.primitive.name, equation.params
    shapes = [one.aval.shape for one in equation.invars]
    shape, result = shapes[operand], equation.outvars[0].aval.shape
    if name in _ENTRY_BY_ENTRY:
        return axis
    if name in _WEIGHTED:
        weights = shapes[:1] if name == "select_n" else [shapes[1 - operand]]
        return axis if all(not one or one[axis] == 1 for one in weights) else None
    if name == "transpose":
        return given["permutation"].index(axis)
    if name == "broadcast_in_dim":
        return given["broadcast_dimensions"][axis]
    if name == "dot_general":
        contracted, batch = given["dimension_numbers"]
        free = [_other_axes(len(shapes[i]), (*contracted[i], *batch[i])) for i in (0, 1)]
        before = len(batch[0]) + operand * len(free[0])
        return before + free[operand].index(axis) if axis in free[operand] else None
    if name in ("reduce_sum", "squeeze"):
        kept = _other_axes(len(shape), given.get("axes", given.get("dimensions")))
        return kept.index(axis) if axis in kept else None
    if name == "stack":
        return axis + (axis >= given["axis"])
    if name == "reshape" and given["dimensions"] is None:
        before = math.prod(shape[:axis])
        places = (i for i in range(len(result)) if math.prod(result[:i]) == before)
        return next((i for i in places if result[i] == shape[axis]), None)
    if name in ("slice", "concatenate", "split"):  # An axis that these touch changes its length.
        return axis
    if name == "pad":
        return None if any(given["padding_config"][axis]) else axis
    if name in ("rev", "cumsum"):
        return None if axis in given.get("dimensions", [given.get("axis")]) else axis
    if name == "fft":
        return axis if axis < len(shape) - len(given["fft_lengths"]) else None
    return None


def _is_affine(jaxpr: Jaxpr, equation: Any, moving: list[int]) -> bool:
    """Return whether an operation is affine in these operands, which is if JAX can transpose it."""
    name = equation.primitive.name
    if not all(jnp.issubdtype(one.aval.dtype, jnp.inexact) for one in equation.outvars):
        return False
    if name in ("mul", "dot_general"):
        return len(moving) == 1
    if name in (*_ENTRY_BY_ENTRY, "concatenate", "transpose", "broadcast_in_dim", "slice"):
        return True

    # The operation alone, as a program with an input for each operand.
    inputs = [Var(one.aval) for one in equation.invars]
    alone = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=inputs)],
    )

    def transposed(*operands: Any) -> Any:
        def operation(*some: Any) -> Any:
            given = dict(enumerate(operands)) | dict(zip(moving, some, strict=True))
            return jax.core.eval_jaxpr(alone, [], *given.values())

        some = [operands[i] for i in moving]
        return jax.linear_transpose(operation, *some)(operation(*some))

    try:
        jax.eval_shape(transposed, *(one.aval for one in inputs))
    except Exception:  # Each primitive refuses in its own way.
        return False
    return name != "stop_gradient"


def _after(jaxpr: Jaxpr, equation: Any, operands: list[Dependence]) -> list[Dependence]:
    """Return the dependence of each result of an operation."""
    moving = [i for i, one in enumerate(operands) if one.axes]
    if not moving:
        return [Dependence({})] * len(equation.outvars)
    if equation.primitive.name in _CALLS:
        inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        return dependences(getattr(inner, "jaxpr", inner), operands)
    fault = next((one.fault for one in operands if one.fault), None)
    if fault is None and not _is_affine(jaxpr, equation, moving):
        fault = equation.primitive.name
    results = []
    for result in equation.outvars:
        merged: dict[int, Axes] = {}
        for i in moving:
            for variable, axes in operands[i].axes.items():
                places = [None if fault else _carried(equation, i, axis, result) for axis in axes]
                pairs = zip(places, merged.get(variable, places), strict=True)
                merged[variable] = tuple(new if new == old else None for new, old in pairs)
        results.append(Dependence(merged, fault))
    return results


def _carried(equation: Any, operand: int, axis: int | None, result: Any) -> int | None:
    place = None if axis is None else _place_after(equation, operand, axis)
    if place is None or result.aval.shape[place] != equation.invars[operand].aval.shape[axis]:
        return None
    return place


def dependences(jaxpr: Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    """Return the dependence of each result of a program, given those of its inputs."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(value: Any) -> Dependence:
        return Dependence({}) if isinstance(value, Literal) else known.get(value, Dependence({}))

    for equation in jaxpr.eqns:
        results = _after(jaxpr, equation, [read(one) for one in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(one) for one in jaxpr.outvars]
