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
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxclar._arrays.columns import is_sparse
from jaxclar._penalties.base import Penalty

UNKNOWN = "unknown"  # in place of a fingerprint that cannot be taken
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_RECORDS = "SimpleNamespace", "Namespace"  # of settings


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


def fingerprint(value: Any, above: tuple[int, ...] = ()) -> Any:
    """Return a description that JSON can hold. Installed code is known by its name alone."""
    if value is None or isinstance(value, (str, bytes, int, float, complex, range)):
        return repr(value)
    if isinstance(value, (np.ndarray, np.generic, jax.Array)) and value.dtype != object:
        if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
            return checksum([np.asarray(jax.random.key_data(value))])
        return checksum([np.asarray(value)])
    if is_sparse(value):
        return checksum([value.tocsr()])
    if isinstance(value, Path):
        return [str(value), value.is_file() and hashlib.sha256(value.read_bytes()).hexdigest()]
    name = getattr(value, "__qualname__", getattr(value, "__name__", type(value).__qualname__))
    parts: Any = []
    if id(value) in above or inspect.ismodule(value):
        return str(name)
    if isinstance(value, (list, tuple, dict, set, frozenset)):
        parts = value.items() if isinstance(value, dict) else value
        parts = sorted(parts, key=repr) if isinstance(value, (set, frozenset)) else parts
    elif isinstance(value, Penalty):
        parts = value.parameters, value.weight, value._own and value._own.functions
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif inspect.ismethod(value):
        parts = value.__func__, value.__self__
    elif inspect.isfunction(value):
        parts = [] if _is_installed(value.__module__) else _parts_of_function(value)
    elif inspect.isclass(value):
        own = () if _is_installed(value.__module__) else vars(value).items()
        parts = [item for item in own if inspect.isfunction(item[1]) or item[0][0] != "_"]
    elif hasattr(value, "__wrapped__"):
        parts = [value.__wrapped__]
    elif hasattr(value, "get_params"):
        parts = type(value), value.get_params(deep=False)
    elif not _is_installed(type(value).__module__) or name in _RECORDS:
        parts = type(value), getattr(value, "__dict__", None)
    elif not callable(value):
        parts = [hashlib.sha256(pickle.dumps(value)).hexdigest()]
    return [str(name), *(fingerprint(part, (*above, id(value))) for part in parts)]
