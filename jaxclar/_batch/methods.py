"""Any clustering method, in the one form that batches and sweeps call."""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._status import Status


class Answer(NamedTuple):
    """What a method said of one problem. A batch has axes for its tasks, points and keys first."""

    labels: Any
    n_iter: Any
    status: Any
    lam: Any  # NaN for a method that reports none
    is_approximate: Any


@dataclasses.dataclass(frozen=True)
class OfProblem:
    """A setting that is worked out for each problem."""

    function: Callable[..., Any]

    def __call__(self, X: Any, k: Any) -> Any:
        return self.function(X, k=k) if takes(self.function, "k") else self.function(X)


def of_problem(function: Callable[..., Any]) -> Any:
    """Mark a setting of `sweep` or `cluster_many` as a function of the problem.

    Args:
        function: gives the setting for the matrix X. If it has a parameter `k`, it gets that too.

    Returns:
        What to pass as the setting, alone or in a list.

    >>> from jaxclar import sweep
    >>> sweep([np.eye(4), np.eye(5)], 2, lam=of_problem(lambda X: 20 / len(X.T)))["lam"].tolist()
    [5.0, 4.0]
    """
    return OfProblem(function)


def name_of(method: Any) -> str:
    """Return the name of a function, or of an object's class."""
    method = method.function if isinstance(method, OfProblem) else method
    return str(getattr(method, "__name__", type(method).__name__))


def told_apart(names: list[Any]) -> list[Any]:
    """Return the names, with its place from 1 on after each text that is there more than once."""
    counts = collections.Counter(name for name in names if isinstance(name, str))
    return [f"{name} {i + 1}" if counts[name] > 1 else name for i, name in enumerate(names)]


def is_ours(function: Any) -> bool:
    """Return whether a function is the library's own."""
    is_public = inspect.isfunction(function) and "<" not in function.__qualname__
    return is_public and function.__module__.startswith("jaxclar.")


def is_estimator(method: Any) -> bool:
    """Return whether a method is a clusterer of scikit-learn."""
    return hasattr(method, "get_params") and hasattr(method, "fit")


def _estimator_names(method: Any, name: str) -> list[str]:
    """Return the parameters that a setting stands for. A pipeline has them in its steps."""
    return [full for full in method.get_params() if name in (full, full.rpartition("__")[2])]


def takes(method: Any, name: str) -> bool:
    """Return whether a method can be given this setting."""
    if is_estimator(method):
        return bool(_estimator_names(method, name))
    parameters = inspect.signature(method).parameters
    return name in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def takes_views(method: Any) -> bool:
    """Return whether a method is given a list of views, as its first parameter's name says."""
    return not is_estimator(method) and [*inspect.signature(method).parameters][:1] == ["views"]


def default_of(method: Any, name: str) -> Any:
    """Return the default of a function's setting, or None."""
    found = None if is_estimator(method) else inspect.signature(method).parameters.get(name)
    return found and found.default


def _with_settings(title: str, given: Any) -> tuple[Any, dict[str, Any]]:
    method, own = given if isinstance(given, tuple) and len(given) == 2 else (given, {})
    if isinstance(method, type) and is_estimator(method):
        method = method()
    if not (callable(method) or is_estimator(method)) or not isinstance(own, Mapping):
        raise ValueError(
            f"the method {title} must be a function or a clusterer of scikit-learn, alone or in a "
            f"pair with a dictionary of its settings, got {given!r}"
        )
    return method, dict(own)


def named_methods(given: Any) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Return each method and its own settings, from one method, a list or a dictionary."""
    if not isinstance(given, Mapping):
        is_pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], Mapping)
        listed = given if isinstance(given, (list, tuple)) and not is_pair else [given]
        names = [name_of(one[0] if isinstance(one, tuple) else one) for one in listed]
        given = dict(zip(told_apart(names), listed, strict=True))
    if not given:
        raise ValueError("method is empty")
    return {str(title): _with_settings(title, one) for title, one in given.items()}


def _fit_estimator(method: Any, X: np.ndarray, k: Any, seed: int, settings: dict[str, Any]) -> Any:
    from sklearn.base import clone

    named = {"random_state": seed} | settings
    values = {full: named[name] for name in named for full in _estimator_names(method, name)}
    fitted = last = clone(method)
    while hasattr(last, "steps"):  # Only a pipeline's last step clusters.
        last = last.steps[-1][1]
    count = "n_components" if "Mixture" in name_of(last) else "n_clusters"
    by_threshold = last.get_params().get("distance_threshold") is not None
    takes_k = count in last.get_params() and (k != "auto" or type(last).__module__ == "jaxclar")
    if takes_k and not by_threshold:
        last.set_params(**{count: k})
    return fitted.set_params(**values).fit_predict(X.T)


def call(
    method: Any,
    X: np.ndarray,
    k: Any,
    key: jax.Array,
    settings: dict[str, Any],
    views: tuple[int, ...],
) -> Answer:
    """Run a method as it is on the columns of X, with only the arguments that it takes.

    `views` has the rows at which the second and the later views of X start.
    """
    if is_estimator(method):
        found = _fit_estimator(method, X, k, int(jax.random.key_data(key)[-1]), settings)
    else:
        data = np.split(X, views) if takes_views(method) else X
        found = method(data, k, **{"key": key} if takes(method, "key") else {}, **settings)
    labels = np.asarray(getattr(found, "labels", getattr(found, "labels_", found)))
    if labels.shape != X.shape[1:] or (labels != labels).any():
        raise ValueError(f"it gave {labels!r:.60}, and not a label for each of {len(X.T)} samples")
    if labels.dtype.kind not in "iu":
        labels = np.unique(labels, return_inverse=True)[1]
    get = functools.partial(getattr, found)
    numbers = int(get("n_iter", 0)), int(get("status", Status.CONVERGED))
    lam = float(found.lam) if hasattr(found, "lam") else settings.get("lam", np.nan)
    lam = lam if isinstance(lam, float) else np.nan
    return Answer(labels.astype(np.int32), *numbers, lam, get("route", "exact") != "exact")
