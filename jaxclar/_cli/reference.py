"""Algorithm 1 in NumPy and float64, which shares no code with the solver that `check` tests."""

import numpy as np


def _prox_logdet(A: np.ndarray, mu: float) -> np.ndarray:
    """Solve s = a - 2 s / (mu (1 + s^2)) for each singular value, by bisection."""
    U, a, Vt = np.linalg.svd(A)
    s = step = a / 2
    for _ in range(52):
        step = step / 2
        s = s + step * np.sign(mu * (a - s) * (1 + s * s) - 2 * s)
    return (U * s) @ Vt


def representation(X: np.ndarray, lam: float, norm: str, iterations: int) -> np.ndarray:
    """Return Z after so many iterations at the paper's settings."""
    X, n = X.astype(np.float64), X.shape[1]
    Z = J = np.eye(n)
    E, Y1, Y2 = 0 * X, 0 * J, 0 * X
    for mu in 0.4 * 1.1 ** np.arange(iterations):
        Z = np.linalg.solve(np.eye(n) + X.T @ X, X.T @ (X - E + Y2 / mu) + J + Y1 / mu)
        J, Q = _prox_logdet(Z - Y1 / mu, mu), X - X @ Z + Y2 / mu
        sizes = np.abs(Q) if norm == "l1" else np.linalg.norm(Q, axis=0)
        E = Q * (mu / (mu + 2 * lam) if norm == "fro" else 1 - lam / np.maximum(mu * sizes, lam))
        Y1, Y2 = Y1 + mu * (J - Z), mu * (Q - E)
    return Z
