"""Six published models, by the loop that their papers give: an inexact ALM with mu *= 1.1.

They are the baselines of `minimise`, and share no code with jaxclar. Each is what a careful
researcher would write: float64, every factorisation and constant product made once, and one thin
SVD for each nuclear norm. After every iteration each yields a function that gives its objective.
"""
# ruff: noqa: B023  (each function is called before its loop goes on)

from collections.abc import Callable, Iterator

import numpy as np

from experiments.numpy_baseline import prox_error

Iterates = Iterator[Callable[[], float]]

_GROWTH, _MOST_ITERATIONS = 1.1, 200


def _schedule(mu0: float) -> Iterator[float]:
    return (mu0 * _GROWTH**i for i in range(_MOST_ITERATIONS))


def _nuclear(A: np.ndarray) -> float:
    return np.linalg.svd(A, compute_uv=False).sum()


def _l21(A: np.ndarray) -> float:
    return np.linalg.norm(A, axis=0).sum()


def _svt(A: np.ndarray, threshold: float) -> np.ndarray:
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    kept = np.count_nonzero(s > threshold)
    return (U[:, :kept] * (s[:kept] - threshold)) @ Vt[:kept]


def lrr(X: np.ndarray, mu0: float, lam: float, row_space: bool = False) -> Iterates:
    """nuclear(Z) + lam l21(X - XZ). With `row_space`, Z is sought in that of X."""
    Q = np.linalg.qr(X.T)[0] if row_space else None
    A = X if Q is None else X @ Q
    inverse = np.linalg.inv(np.eye(A.shape[1]) + A.T @ A)
    Z, Y1 = np.zeros((2, A.shape[1], X.shape[1]))
    E, Y2 = np.zeros((2, *X.shape))
    for mu in _schedule(mu0):
        J = _svt(Z + Y1 / mu, 1 / mu)
        Z = inverse @ (A.T @ (X - E + Y2 / mu) + J - Y1 / mu)
        misfit = X - A @ Z
        E = prox_error(misfit + Y2 / mu, lam / mu, "l21")
        Y1 += mu * (Z - J)
        Y2 += mu * (misfit - E)
        yield lambda: _nuclear(Z) + lam * _l21(misfit)


def ssc(X: np.ndarray, mu0: float, lam: float) -> Iterates:
    """l1(Z) + lam fro(X - XZ), with a zero diagonal."""
    _, s, Vt = np.linalg.svd(X, full_matrices=False)
    t = 2 * lam * s[:, None] ** 2
    J, Y = np.zeros((2, X.shape[1], X.shape[1]))
    for mu in _schedule(mu0):
        B = J - Y / mu
        Z = B + Vt.T @ (t / (t + mu) * (Vt - Vt @ B))
        J = prox_error(Z + Y / mu, 1 / mu, "l1")
        np.fill_diagonal(J, 0)
        Y += mu * (Z - J)
        yield lambda: abs(J).sum() + lam * np.sum((X - X @ J) ** 2)


def latent_lrr(X: np.ndarray, mu0: float, lam: float) -> Iterates:
    """nuclear(Z) + nuclear(L) + lam l1(X - XZ - LX).

    For a tall X it holds L Q, for a basis Q of the columns of X, since L itself would be huge.
    """
    m, n = X.shape
    B = np.linalg.qr(X)[1] if m > n else X
    left, right = (np.linalg.inv(np.eye(len(G)) + G) for G in (X.T @ X, B @ B.T))
    (Z, Y1), (L, Y2) = np.zeros((2, n, n)), np.zeros((2, m, len(B)))
    E, Y3, LX = np.zeros((3, m, n))
    for mu in _schedule(mu0):
        J, S, wanted = _svt(Z + Y1 / mu, 1 / mu), _svt(L + Y2 / mu, 1 / mu), X - E + Y3 / mu
        Z = left @ (X.T @ (wanted - LX) + J - Y1 / mu)
        XZ = X @ Z
        L = ((wanted - XZ) @ B.T + S - Y2 / mu) @ right
        LX = L @ B
        misfit = X - XZ - LX
        E = prox_error(misfit + Y3 / mu, lam / mu, "l1")
        Y1 += mu * (Z - J)
        Y2 += mu * (L - S)
        Y3 += mu * (misfit - E)
        yield lambda: _nuclear(Z) + _nuclear(L) + lam * abs(misfit).sum()


def osc(X: np.ndarray, mu0: float, lam: float) -> Iterates:
    """l1(Z) + l21(the differences of neighbouring columns of Z) + lam fro(X - XZ)."""
    n = X.shape[1]
    D = np.diff(np.eye(n), axis=1)
    (t, V), (u, W) = np.linalg.eigh(2 * lam * X.T @ X), np.linalg.eigh(D @ D.T)
    fit = t[:, None] * (V.T @ W)
    (J, Y1), (S, Y2) = np.zeros((2, n, n)), np.zeros((2, n, n - 1))
    for mu in _schedule(mu0):
        pull = mu * J - Y1 - np.diff(mu * S - Y2, axis=1, prepend=0, append=0)
        Z = V @ ((fit + V.T @ pull @ W) / (t[:, None] + mu * (1 + u))) @ W.T
        steps = np.diff(Z, axis=1)
        J, S = prox_error(Z + Y1 / mu, 1 / mu, "l1"), prox_error(steps + Y2 / mu, 1 / mu, "l21")
        Y1 += mu * (Z - J)
        Y2 += mu * (steps - S)
        yield lambda: abs(Z).sum() + _l21(steps) + lam * np.sum((X - X @ Z) ** 2)


def two_errors(X: np.ndarray, mu0: float, lam: float, noise: float) -> Iterates:
    """nuclear(Z) + lam l1(E) + noise fro(X - XZ - E)."""
    inverse = np.linalg.inv(np.eye(X.shape[1]) + X.T @ X)
    Z, Y1 = np.zeros((2, *inverse.shape))
    E, N, Y2 = np.zeros((3, *X.shape))
    for mu in _schedule(mu0):
        J = _svt(Z + Y1 / mu, 1 / mu)
        Z = inverse @ (X.T @ (X - E - N + Y2 / mu) + J - Y1 / mu)
        misfit = X - X @ Z
        E = prox_error(misfit - N + Y2 / mu, lam / mu, "l1")
        N = prox_error(misfit - E + Y2 / mu, noise / mu, "fro")
        Y1 += mu * (Z - J)
        Y2 += mu * (misfit - E - N)
        yield lambda: _nuclear(Z) + lam * abs(E).sum() + noise * np.sum((misfit - E) ** 2)


def robust_pca(X: np.ndarray, mu0: float, lam: float) -> Iterates:
    """nuclear(L) + lam l1(X - L)."""
    E, Y = np.zeros((2, *X.shape))
    for mu in _schedule(mu0):
        L = _svt(X - E + Y / mu, 1 / mu)
        E = prox_error(X - L + Y / mu, lam / mu, "l1")
        Y += mu * (X - L - E)
        yield lambda: _nuclear(L) + lam * abs(X - L).sum()
