"""A fitted estimator as one .npz file: plain arrays, and JSON that says where each belongs."""

import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxclar import penalties
from jaxclar._files.source import Source
from jaxclar._penalties.base import Penalty
from jaxclar._runtime.atomic import atomic_write

VERSION = 2
_FORMAT = "jaxclar model"


def write(path: Path, state: dict[str, Any]) -> None:
    """Save a tree of dictionaries, sequences, arrays and plain values."""
    arrays: dict[str, Any] = {}

    def describe(value: Any) -> Any:
        if isinstance(value, Penalty) and (name := value._name):
            return {"penalty": describe((name, *jax.device_get((value.parameters, value.weight))))}
        if isinstance(value, dict):
            return {"items": [[key, describe(one)] for key, one in value.items()]}
        if isinstance(value, (list, tuple, range)):
            return {"tuple" if isinstance(value, tuple) else "list": [*map(describe, value)]}
        if sparse.issparse(value):
            A = value.tocsc()
            return {"sparse": describe((A.data, A.indices, A.indptr)), "shape": A.shape}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"names": [one if isinstance(one, (int, float)) else str(one) for one in value]}
        if isinstance(value, (np.ndarray, np.generic)):
            arrays[name := f"array{len(arrays)}"] = value
            return {"array": name, "scalar": isinstance(value, np.generic)}
        if value is None or isinstance(value, (bool, int, float, str)):
            return value
        if isinstance(value, jax.Array):
            return describe(np.asarray(value))
        raise ValueError(
            f"this model holds {value!r}, and a file without pickle cannot hold a function of your "
            "own; define the function in a module, and save the model with pickle"
        )

    manifest = json.dumps({"format": _FORMAT, "version": VERSION, "state": describe(state)})
    with atomic_write(path) as file:
        np.savez(file, manifest=np.frombuffer(manifest.encode(), np.uint8), **arrays)


def _rebuild(node: Any, arrays: Any) -> Any:
    if not isinstance(node, dict):
        return node
    if "items" in node:
        return {key: _rebuild(value, arrays) for key, value in node["items"]}
    if "penalty" in node:
        return penalties._rebuild(*_rebuild(node["penalty"], arrays))
    if "sparse" in node:
        matrix = sparse.csc_array(_rebuild(node["sparse"], arrays), tuple(node["shape"]))
        matrix.check_format(full_check=True)
        return matrix
    if "names" in node:
        return np.array(node["names"], object)
    if "array" in node:
        return arrays[node["array"]][()] if node["scalar"] else arrays[node["array"]]
    ((kind, values),) = node.items()
    return (tuple if kind == "tuple" else list)(_rebuild(value, arrays) for value in values)


def read(path: Path) -> dict[str, Any]:
    """Return what `write` saved."""
    path.open("rb").close()  # so that a file that is absent is not called damaged
    try:
        with zipfile.ZipFile(path) as archive:
            Source(path).limit(sum(member.file_size for member in archive.infolist()))
            if damaged := archive.testzip():  # NumPy skips the checksum unless it reads to the end
                raise ValueError(f"the checksum of {damaged} is wrong")
        with np.load(path, allow_pickle=False) as arrays:
            manifest = json.loads(arrays["manifest"].tobytes())
            if manifest["format"] == _FORMAT and manifest["version"] <= VERSION:
                return _rebuild(manifest["state"], arrays)
    except Exception as error:  # each field of a damaged header has an error of its own
        fault = f"is no model that jaxclar saved, or it is damaged ({error})"
        raise ValueError(f"{path} {fault}") from None
    raise too_new(path, manifest["version"], VERSION)


def too_new(what: object, version: int, known: int) -> ValueError:
    """Return the error for a format of a later release."""
    reads = f"this jaxclar reads up to {known}; upgrade jaxclar"
    return ValueError(f"{what} has format {version}, and {reads}")
