"""Eq. 53 to 64 of the paper as printed, in NumPy, sharing no code with the package."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


def design_matrix(points, nodes, bounds):
    """Eq. 1, 2 and 6 in two dimensions."""
    axes = [np.linspace(*side, count) for side, count in zip(bounds, nodes, strict=True)]
    centres = np.array([(x, y) for y in axes[1] for x in axes[0]])
    u, v = ((points[:, None] - centres) / [axis[1] - axis[0] for axis in axes]).transpose(2, 0, 1)
    return np.maximum(0, 1 - np.maximum(np.maximum(abs(u), abs(v)), abs(u - v)))


def em_iteration(designs, values, pi, beta, xi2, sigma2):
    """The log-likelihood, and the next (π, β, ξ², σ²)."""
    g, d = beta.shape
    log_likelihood, count, effects, errors = 0.0, np.zeros(g), np.zeros(g), 0.0
    gram, right = np.zeros((g, d, d)), np.zeros((g, d))
    for S, y in zip(designs, values, strict=True):
        V = [xi2[i] * S @ S.T + sigma2 * np.eye(len(y)) for i in range(g)]
        joint = np.log(pi) + [multivariate_normal.logpdf(y, S @ beta[i], V[i]) for i in range(g)]
        log_likelihood += logsumexp(joint)
        tau = np.exp(joint - logsumexp(joint))  # 53
        for i in range(g):
            b = xi2[i] * S.T @ np.linalg.solve(V[i], y - S @ beta[i])  # 54
            e = y - S @ (beta[i] + b)  # 56
            spread = xi2[i] * (np.eye(d) - xi2[i] * S.T @ np.linalg.solve(V[i], S))
            count[i] += tau[i]
            effects[i] += tau[i] * (b @ b + np.trace(spread))  # 55, 59
            errors += tau[i] * (e @ e + np.trace(S @ spread @ S.T))  # 57, 60
            gram[i] += tau[i] * S.T @ S
            right[i] += tau[i] * S.T @ (y - S @ b)
    beta = np.linalg.solve(gram, right[..., None])[..., 0]  # 62
    return log_likelihood, (count / len(values), beta, effects / (d * count), errors / sum(map(len, values)))
