"""From methods and lists of settings to the points of a sweep, grouped by what they compile."""

import inspect
import itertools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar import penalties
from jaxclar._batch import methods
from jaxclar._penalties.base import Penalty
from jaxclar._tables.runs import NO_SETTINGS

_STATIC_FLOATS = ("phi", "memory")


class Variant(NamedTuple):
    """Points that differ only in traced settings, and so share their programs."""

    method: Any
    static: dict[str, Any]
    points: dict[int, dict[str, Any]]  # the traced settings, by each point's place in the grid


class Grid(NamedTuple):
    """Every combination of the settings that were given as lists, for each method."""

    variants: list[Variant]
    labels: list[dict[str, Any]]  # for each point, its numbers and axes as the table shows them
    axes: list[str]
    parameters: list[dict[str, float]]  # for each point, those of the penalties that are swept
    fixed: dict[str, dict[str, Any]]  # for each method, its other settings
    methods: dict[str, Any]


def is_list(value: Any) -> bool:
    """Return whether a value lists several."""
    return isinstance(value, (list, tuple, range)) or getattr(value, "ndim", 0) > 0


def _is_axis(name: str, value: Any) -> bool:
    """Return whether a setting is swept. For `on_z` that takes a list of lists of terms."""
    return is_list(value) and (name != "on_z" or any(map(is_list, value)))


def label(value: Any) -> Any:
    """Return a setting as a number or a text."""
    if isinstance(value, (numbers.Real, str)) or value is None:
        return value
    if is_list(value):
        return " + ".join(str(label(one)) for one in value) or "none"
    return (
        methods.name_of(value)
        if callable(value) and not isinstance(value, Penalty)
        else repr(value)
    )


def _values(method: Any, name: str, given: Any) -> list[Any]:
    """Return a setting's values, in which those that can be traced are floats or penalties."""
    listed = list(given) if _is_axis(name, given) else [given]
    if not listed or (name != "on_z" and any(map(is_list, listed))):
        raise ValueError(f"{name} must be one value or a non-empty list of them, got {given!r}")
    listed = [one.item() if hasattr(one, "item") else one for one in listed]
    kinds = map(type, [*listed, methods.default_of(method, name)])
    if name == "lam" or (len(listed) > 1 and float in kinds):
        listed = [float(one) if type(one) is int else one for one in listed]
    return [tuple(one) if is_list(one) else one for one in listed]


def _is_traced(name: str, value: Any) -> bool:
    terms = value if isinstance(value, tuple) else (value,)
    if terms and all(isinstance(term, Penalty) for term in terms):
        return bool(jax.tree.leaves(value)) and not any(map(np.ndim, jax.tree.leaves(value)))
    return isinstance(value, float) and name not in _STATIC_FLOATS


def _parameters(setting: str, values: list[Any], taken: set[str]) -> dict[str, list[float]]:
    """Return the numbers in which the penalties of an axis differ, if they are of one kind."""
    if len({jax.tree.structure(one) for one in values}) > 1 or not _is_traced(setting, values[0]):
        return {}
    terms = values[0] if isinstance(values[0], tuple) else values[:1]
    names = [name for term in terms if isinstance(term, Penalty) for name in _names(term)]
    columns, found = zip(*map(jax.tree.leaves, values), strict=True), {}
    for name, column in zip(methods.told_apart(names), columns, strict=False):
        if len(set(map(float, column))) > 1:
            is_taken = name in taken or name in NO_SETTINGS or name.startswith(("lam", "weight"))
            found[f"{setting}_{name}" if is_taken else name] = list(map(float, column))
    return found


def _names(term: Penalty) -> list[str]:
    """Return the names of a penalty's parameters, as its function has them, and of its weight."""
    names: list[str] = []
    if term.parameters:
        function = getattr(penalties, term._name) if term._name else term._own.functions[0]
        names = list(inspect.signature(function).parameters)[0 if term._name else 1 :]
    names = (names + ["parameter"] * len(term.parameters))[: len(term.parameters)]
    return names if term.weight is None else [*names, "weight"]


def make_grid(given: Any, shared: Mapping[str, Any]) -> Grid:
    """Return the grid. A shared setting goes to those methods that take it."""
    named, grid = methods.named_methods(given), Grid([], [], [], [], {}, {})
    for name in ("mask", "known"):
        if name in shared:
            raise ValueError(f"a batch takes no {name}; pass each problem alone, at its own size")
    for name in shared:
        if not any(methods.takes(method, name) for method, _ in named.values()):
            raise TypeError(f"{name} is no setting of {' or '.join(named)}")
    for title, (method, own) in named.items():
        if unknown := [name for name in own if not methods.takes(method, name)]:
            raise TypeError(f"{unknown[0]} is no setting of {title}")
        settings = {name: shared[name] for name in shared if methods.takes(method, name)} | own
        values = {name: _values(method, name, value) for name, value in settings.items()}
        axes = [name for name, value in settings.items() if _is_axis(name, value)]
        shown = [name for name in values if name in axes or _is_traced(name, values[name][0])]
        texts = {name: methods.told_apart(list(map(label, values[name]))) for name in shown}
        numbered = {name: _parameters(name, values[name], set(settings)) for name in axes}
        grid.axes.extend(name for name in axes if name not in grid.axes)
        grid.fixed[title] = {name: values[name][0] for name in values if name not in shown}
        grid.methods[title], variants = method, dict[Any, Variant]()
        for places in itertools.product(*(range(len(one)) for one in values.values())):
            place = dict(zip(values, places, strict=True))
            point = {name: values[name][i] for name, i in place.items()}
            traced = {name: value for name, value in point.items() if _is_traced(name, value)}
            static = {name: value for name, value in point.items() if name not in traced}
            kind = jax.tree.structure(traced), *(id(value) for value in static.values())
            variants.setdefault(kind, Variant(method, static, {})).points[len(grid.labels)] = traced
            grid.labels.append({name: texts[name][place[name]] for name in shown})
            grid.parameters.append(
                {n: one[place[a]] for a in axes for n, one in numbered[a].items()}
            )
            if len(named) > 1 or isinstance(given, Mapping):
                grid.labels[-1]["method"] = title
        grid.variants.extend(variants.values())
    return grid
