"""The block recursion in NumPy, with dense (Tk, Tk) matrices for every sample and coordinate,
and no autodiff.
"""

from typing import NamedTuple

import numpy as np
from scipy import special


def classes(k=2, m=60, n=30, seed=0, intercept=0.0):
    """A, labels 0…k and the signal."""
    rng = np.random.default_rng(seed)
    A, signal = rng.normal(size=(m, n)) / n**0.5, 1.5 * rng.normal(size=(n, k))
    logits = np.pad(A @ signal + intercept, ((0, 0), (1, 0)))
    return A, (logits + rng.gumbel(size=logits.shape)).argmax(1), signal


# A loss gives, by row, its value, slope and curvature, and then its summed gradient in the head.
def multinomial(x, y, head):
    logits = np.pad(x, ((0, 0), (1, 0)))
    p, own = special.softmax(logits, 1)[:, 1:], np.eye(logits.shape[1])[y]
    curvature = p[:, :, None] * (np.eye(x.shape[1]) - p[:, None])
    return special.logsumexp(logits, 1) - (own * logits).sum(1), p - own[:, 1:], curvature, 0.0


def network(x, y, head):
    h = np.tanh(x)
    error, by_x = h @ head - y, head * (1 - h**2)
    bend = (-2 * error[:, None] * h * by_x)[:, :, None] * np.eye(len(head))
    return error**2 / 2, error[:, None] * by_x, by_x[:, :, None] * by_x[:, None] + bend, error @ h


# A prox gives its value and, by feature, its (k, k) derivative.
def identity(x, eta):
    return x, np.broadcast_to(np.eye(x.shape[1]), (len(x), x.shape[1], x.shape[1]))


def l1(strength):
    def prox(x, eta):
        kept = np.abs(x) > eta * strength
        return kept * (x - np.sign(x) * eta * strength), kept[:, :, None] * np.eye(x.shape[1])

    return prox


def group_l1(strength):
    def prox(x, eta):
        size = np.linalg.norm(x, axis=1)[:, None, None]
        cut, along = eta * strength / size, x[:, :, None] * x[:, None] / size**2
        return np.maximum(1 - cut[:, 0], 0) * x, (cut < 1) * (
            (1 - cut) * np.eye(x.shape[1]) + cut * along
        )

    return prox


class Literal(NamedTuple):
    iterates: np.ndarray
    intercepts: np.ndarray
    heads: np.ndarray
    loo_predictions: np.ndarray
    risk: np.ndarray
    debiased: np.ndarray
    covariance: np.ndarray
    tau: np.ndarray
    rho: np.ndarray


def _diagonal(blocks):
    """From (t, units, k, k) to a block-diagonal (tk, tk) matrix per unit."""
    t, units, k, _ = np.shape(blocks)
    return np.einsum("suij,sr->usirj", blocks, np.eye(t)).reshape(units, t * k, t * k)


def literal(
    A, y, init, etas, loss, prox=identity, beta=0.0, weights=1.0, intercept=False, head=0.0
):
    (m, n), k, T = A.shape, init.shape[1], len(etas)
    weights = np.broadcast_to(weights, (T, m))
    iterate = point = (init, np.zeros(k), head)
    slopes, curvatures, prox_slopes, rows, rho = [], [], [], [], np.zeros((0, 0))
    for t, eta in enumerate(etas, 1):
        eye, weight = np.eye(t * k), weights[t - 1][:, None]
        # The gradient points' responses, from those of the iterates.
        ahead = np.kron((1 + beta) * np.eye(t, k=-1) - beta * np.eye(t, k=-2), np.eye(k))
        _, slope, curvature, by_head = loss(A @ point[0] + point[1], y, point[2])
        slopes.append(eta * weight * slope)
        curvatures.append(-eta * weight[:, None] * curvature)
        L = _diagonal(curvatures)
        tau = m / n * np.linalg.solve(eye - L @ ahead @ np.pad(rho, (0, k)), L).mean(0)
        mu, prox_slope = prox(point[0] - A.T @ slopes[-1], eta)
        prox_slopes.append(prox_slope)
        P = _diagonal(prox_slopes)
        rho = np.linalg.solve(eye - P @ (eye + tau) @ ahead, P).mean(0)
        new = (mu, point[1] - intercept * slopes[-1].sum(0) / n, point[2] - eta * by_head / n)
        S = np.concatenate(slopes, 1)
        held_out, scores = A @ mu + new[1] + S @ rho[-k:].T, S @ np.linalg.inv(tau)[-k:].T
        rows.append(
            (
                *new,
                held_out,
                loss(held_out, y, new[2])[0].mean(),
                point[0] + A.T @ scores,
                scores.T @ scores / n,
            )
        )
        iterate, point = new, tuple(a + beta * (a - b) for a, b in zip(new, iterate, strict=True))
    matrices = (matrix.reshape(T, k, T, k).swapaxes(1, 2) for matrix in (tau, rho))
    return Literal(*map(np.array, zip(*rows, strict=True)), *matrices)
