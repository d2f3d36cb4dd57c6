"""Know a user's function by its code and all that it refers to, since its name says too little."""

import dis
import functools
import hashlib
import inspect
import itertools
import pickle
import sys
import sysconfig
from collections.abc import Iterable
from pathlib import Path
from types import CodeType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxclar._arrays.columns import is_sparse

UNKNOWN = "unknown"  # in place of a fingerprint that cannot be taken
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def checksum(arrays: Iterable[Any]) -> str:
    """Return the SHA-256 of the arrays' shapes, types and values."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(f"{array.shape}{array.dtype}".encode())
        for part in (array.indptr, array.indices, array.data) if is_sparse(array) else [array]:
            total.update(np.ascontiguousarray(part).data)
    return total.hexdigest()


def _is_installed(module: str | None) -> bool:
    if not module or module == "__main__":
        return False
    is_ours = module.partition(".")[0] == "jaxclar"
    file = str(getattr(sys.modules.get(module), "__file__", ""))
    return is_ours or module in sys.builtin_module_names or file.startswith(_LIBRARIES)


def _nested(code: CodeType) -> list[CodeType]:
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return [code, *(deeper for one in inner for deeper in _nested(one))]


def _parts_of_function(function: Any) -> list[Any]:
    """Return its code and what that reads. What it writes to, such as a counter, is no setting."""
    codes, variables = _nested(function.__code__), dict(function.__globals__)
    names = {name for code in codes for name in code.co_names}
    variables = {name: variables[name] for name in sorted(names & set(variables))}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        variables[name] = cell.cell_contents
    steps, read = [step for code in codes for step in dis.get_instructions(code)], set()
    for step, following in itertools.pairwise(steps):
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            variables.pop(step.argval, None)
        elif step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") and following.argval != "append":
            read.add(step.argval)
    for name, value in list(variables.items()):
        if inspect.ismodule(value) and not _is_installed(value.__name__):
            variables[name] = {used: vars(value).get(used) for used in sorted(names)}
        elif isinstance(value, list) and name not in read:
            del variables[name]
    own = [
        [c.co_code, c.co_names, *(v for v in c.co_consts if not isinstance(v, CodeType))]
        for c in codes
    ]
    return [own, function.__defaults__, function.__kwdefaults__, variables]


class _Pickler(pickle.Pickler):
    """Pickle knows a function or a class by its name. For the user's own this gives its parts."""

    def __init__(self, write: Any) -> None:
        super().__init__(SimpleNamespace(write=write), protocol=4)
        self.fast, self.seen = True, list[Any]()  # Equal values pickle alike, shared or not.

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, (set, frozenset)):
            return sorted(value, key=repr)
        if isinstance(value, jax.Array):
            is_key = not isinstance(value.dtype, np.dtype)
            return checksum([np.asarray(jax.random.key_data(value) if is_key else value)])
        if isinstance(value, Path):
            return [str(value), value.is_file() and value.read_bytes()]
        if inspect.ismodule(value):
            return value.__name__
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            has_settings = isinstance(value, functools.partial)
            has_settings |= not _is_installed(type(value).__module__)
            is_wrapper = hasattr(value, "__wrapped__") and not has_settings  # as from `jax.jit`
            return [value.__wrapped__] if is_wrapper else None
        if _is_installed(value.__module__) or value in self.seen:
            return f"{value.__module__}.{value.__qualname__}"
        self.seen.append(value)
        if inspect.isfunction(value):
            return _parts_of_function(value)
        own = [one for one in vars(value).items() if inspect.isfunction(one[1]) or one[0][0] != "_"]
        return [value.__bases__, *((name, getattr(one, "fget", one)) for name, one in own)]


def fingerprint(value: Any) -> str:
    """Return the SHA-256 of a value and all that it refers to, or `UNKNOWN`."""
    total = hashlib.sha256()
    try:
        _Pickler(total.update).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        return UNKNOWN  # It refers to a lock or an open file, or to itself.
    return total.hexdigest()
