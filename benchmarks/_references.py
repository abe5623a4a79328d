"""The papers' algorithms written literally in NumPy. They stop by the rule that `CAVI` uses."""

import numpy as np
import scipy.sparse as sp


def _moved(new: np.ndarray, old: np.ndarray) -> float:
    return float(np.linalg.norm(new - old) / np.linalg.norm(new))


def maestrini(K: np.ndarray, L: sp.csr_matrix, y: np.ndarray, tol: float) -> np.ndarray:
    """Algorithm 1 with a dense inverse. KᵀK is formed once and L is kept sparse."""
    m, gram, pull = len(y), K.T @ K, K.T @ y
    noise, scale = 8 / np.var(np.diff(y)), 1 / np.mean(y**2)
    a_noise, a_scale, b, mean = 1 / noise, 1 / scale, np.ones(L.shape[0]), np.zeros(m)
    while True:
        old = mean, noise, scale
        covariance = np.linalg.inv(noise * gram + scale * (L.T @ sp.diags(b) @ L).toarray())
        mean = noise * covariance @ pull
        noise = (m + 1) / (a_noise + np.sum((y - K @ mean) ** 2) + np.vdot(gram, covariance))
        tau = (L @ mean) ** 2 + np.asarray(L.multiply(L @ covariance).sum(1)).ravel()
        scale = m / (a_scale + b @ tau)
        a_noise, a_scale, b = 2 / (noise + 1e-10), 2 / (scale + 1e-10), 1 / np.sqrt(scale * tau)
        if (
            max(_moved(mean, old[0]), abs(noise / old[1] - 1) / 2, abs(scale / old[2] - 1) / 2)
            < tol
        ):
            return mean


def law_zankin(X: np.ndarray, y: np.ndarray, gamma: float, lam: float, tol: float) -> np.ndarray:
    """Algorithm 1 for the lasso, equations (24), (26) and (27); the MAP half is left out."""
    n, p = X.shape
    mean, covariance = np.zeros(p), np.eye(p)
    while True:
        old, D = mean, np.diag(np.sqrt(covariance.diagonal() + mean**2) / lam)
        gain = D @ X.T @ np.linalg.inv(X @ D @ X.T + gamma**2 * np.eye(n))
        mean, covariance = gain @ y, (np.eye(p) - gain @ X) @ D
        if _moved(mean, old) < tol:
            return mean
