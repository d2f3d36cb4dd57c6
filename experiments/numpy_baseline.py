"""Algorithm 1 in plain NumPy: the baseline of every speed ratio, and an oracle for the tests.

It is what a careful researcher would write: float64, the inverse computed once, each product
computed once, one full SVD an iteration, and a vectorised prox. It shares no code with jaxclar.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Prox = Callable[[np.ndarray, float], np.ndarray]
Scalar = Callable[[np.ndarray], np.ndarray]


class Result(NamedTuple):
    Z: np.ndarray
    E: np.ndarray
    n_iter: int


def shrink(a: np.ndarray, mu: float) -> np.ndarray:
    """The root in [0, a] of 2 s / (1 + s^2) + mu (s - a), by bisection on all values at once."""
    low, high = np.zeros_like(a), a
    for _ in range(56):
        middle = (low + high) / 2
        above = 2 * middle / (1 + middle**2) + mu * (middle - a) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def prox_logdet(A: np.ndarray, mu: float) -> np.ndarray:
    """Equation (12)."""
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    return (U * shrink(s, mu)) @ Vt


def prox_error(Q: np.ndarray, threshold: float, norm: str) -> np.ndarray:
    """Equations (13) to (15), for threshold = lam / mu."""
    if norm == "fro":
        return Q / (1 + 2 * threshold)
    if norm == "l1":
        return Q - np.clip(Q, -threshold, threshold)
    return Q * (1 - threshold / np.maximum(np.linalg.norm(Q, axis=0), threshold))


def solve(
    X: np.ndarray,
    lam: float,
    norm: str = "fro",
    mu0: float = 0.4,
    gamma: float = 1.1,
    max_iter: int = 100,
    tol: float = 1e-5,
    start: np.ndarray | None = None,
) -> Result:
    """Algorithm 1, with the authors' stopping rule."""
    X = np.ascontiguousarray(X, np.float64)
    n = X.shape[1]
    inverse = np.linalg.inv(np.eye(n) + X.T @ X)
    Z = J = np.eye(n) if start is None else start
    E, Y1, Y2, mu = np.zeros_like(X), np.zeros((n, n)), np.zeros_like(X), mu0
    for n_iter in range(1, max_iter + 1):
        previous, scaled = Z, Y2 / mu
        Z = inverse @ (X.T @ (X - E + scaled) + J + Y1 / mu)
        J = prox_logdet(Z - Y1 / mu, mu)
        residual = X - X @ Z
        E = prox_error(residual + scaled, lam / mu, norm)
        Y1 += mu * (J - Z)
        Y2 += mu * (residual - E)
        mu *= gamma
        if n_iter >= 4 and np.linalg.norm(Z - previous) < tol * np.linalg.norm(previous):
            break
    return Result(Z, E, n_iter)


def spectral_prox(f: Scalar, slope: Scalar, A: np.ndarray, mu: float) -> np.ndarray:
    """The prox of a concave f of each singular value: its largest stationary point, or else 0."""
    U, a, Vt = np.linalg.svd(A, full_matrices=False)
    grid = a[:, None] * np.linspace(0, 1, 65)[1:]
    best = (f(grid) + mu / 2 * (grid - a[:, None]) ** 2).argmin(axis=1)
    low, high = a * best / 64, a * np.minimum(best + 2, 64) / 64
    for _ in range(50):
        middle = (low + high) / 2
        above = slope(middle) + mu * (middle - a) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (U * np.where(f(low) + mu / 2 * (low - a) ** 2 < f(0 * a) + mu / 2 * a * a, low, 0)) @ Vt


# The proxes of 0.1 |Z|_1 and of a zero diagonal.
SPARSE_TERMS: list[Prox] = [
    lambda A, mu: prox_error(A, 0.1 / mu, "l1"),
    lambda A, _: A - np.diag(np.diag(A)),
]


def solve_model(
    X: np.ndarray, lam: float, proxes: Sequence[Prox], norm: str | Prox = "fro", max_iter: int = 100
) -> Result:
    """The same loop with one copy of Z for each prox, at the paper's settings."""
    n, mu = X.shape[1], 0.4
    inverse, Z = np.linalg.inv(len(proxes) * np.eye(n) + X.T @ X), np.eye(n)
    J, Y1, E, Y2 = [Z] * len(proxes), [0 * Z] * len(proxes), 0 * X, 0 * X
    for n_iter in range(1, max_iter + 1):
        previous, Z = Z, inverse @ (X.T @ (X - E + Y2 / mu) + sum(J) + sum(Y1) / mu)
        J = [prox(Z - Y / mu, mu) for prox, Y in zip(proxes, Y1, strict=True)]
        Q = X - X @ Z + Y2 / mu
        E = norm(Q, mu / lam) if callable(norm) else prox_error(Q, lam / mu, norm)
        Y1 = [Y + mu * (one - Z) for one, Y in zip(J, Y1, strict=True)]
        Y2, mu = mu * (Q - E), 1.1 * mu
        if n_iter >= 4 and np.linalg.norm(Z - previous) < 1e-5 * np.linalg.norm(previous):
            break
    return Result(Z, E, n_iter)


def affinity(Z: np.ndarray, phi: float = 2) -> np.ndarray:
    """Equation (16)."""
    U, s, _ = np.linalg.svd(Z)
    rows = U[:, s > 1e-6] * np.sqrt(s[s > 1e-6])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return ((rows @ rows.T) ** 2) ** phi


def ncut(W: np.ndarray, k: int) -> np.ndarray:
    """Normalised cuts, with scikit-learn's k-means."""
    from sklearn.cluster import KMeans

    scale = 1 / np.sqrt(W.sum(axis=1))
    rows = np.linalg.eigh(W * np.outer(scale, scale))[1][:, -k:]
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return KMeans(k, n_init=20, random_state=0).fit_predict(rows)


def cluster(X: np.ndarray, k: int, lam: float, norm: str = "fro", gamma: float = 1.1) -> np.ndarray:
    """From data to labels."""
    return ncut(affinity(solve(X, lam, norm, gamma=gamma).Z), k)
