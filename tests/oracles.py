"""Independent NumPy references. Nothing here uses gdinfer or autodiff."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special


def _sigmoid_link(x, y):
    s = special.expit(x)
    slope = s * (1 - s)
    return (s - y) ** 2 / 2, (s - y) * slope, slope**2 + (s - y) * slope * (1 - 2 * s)


def _tukey(x, y, c=4.685):
    q = np.minimum(((x - y) / c) ** 2, 1)
    return c**2 / 6 * (1 - (1 - q) ** 3), (x - y) * (1 - q) ** 2, (1 - q) * (1 - 5 * q)


def _quantile(x, y, q=0.3, h=0.5):
    s = special.expit((x - y) / h)
    return h * np.logaddexp(0, (x - y) / h) - q * (x - y), s - q, s * (1 - s) / h


# Each gives the loss and its first two derivatives.
LOSSES = {
    "squared": lambda x, y: ((x - y) ** 2 / 2, x - y, np.ones_like(x)),
    "pseudo_huber": lambda x, y: ((h := np.hypot(1, x - y)) - 1, (x - y) / h, h**-3),
    "huber": lambda x, y: (
        special.huber(1, x - y),
        np.clip(x - y, -1, 1),
        1.0 * (np.abs(x - y) <= 1),
    ),
    "log_cosh": lambda x, y: (np.log(np.cosh(x - y)), np.tanh(x - y), np.cosh(x - y) ** -2),
    "logistic": lambda x, y: (
        np.logaddexp(0, -x * y),
        -y * special.expit(-x * y),
        special.expit(x) * special.expit(-x),
    ),
    "poisson": lambda x, y: (np.exp(x) - x * y, np.exp(x) - y, np.exp(x)),
    "cauchy": lambda x, y: (np.log(d := 1 + (x - y) ** 2) / 2, (x - y) / d, (2 - d) / d**2),
    "tukey": _tukey,
    "smoothed_quantile": _quantile,
    "sigmoid_link": _sigmoid_link,
}


def identity(x, eta, t):
    return x, np.ones_like(x)


def elastic_net(l1, l2):
    def prox(x, eta, t):
        shrink = 1 + eta * l2
        return np.sign(x) * np.maximum(np.abs(x) - eta * l1, 0) / shrink, (
            np.abs(x) > eta * l1
        ) / shrink

    return prox


class Literal(NamedTuple):
    iterates: np.ndarray
    tau: np.ndarray
    rho: np.ndarray
    debiased: np.ndarray
    sigma: np.ndarray
    risk: np.ndarray


def _lowered(matrices):
    """The paper's operator that pads a matrix with a first row and a last column of zeros."""
    return np.pad(matrices, [(0, 0)] * (matrices.ndim - 2) + [(1, 0), (0, 1)])


def algorithm_one(A, y, init, etas, loss, prox=identity, weights=None, timed=False):
    """Algorithm 1 of Han and Xu, with a matrix inverse per sample and a matrix per coordinate.

    With `timed`, the loss takes the step number as a third argument.
    """
    (m, n), T = A.shape, len(etas)
    weights = np.broadcast_to(1.0 if weights is None else weights, (T, m))
    mus, scaled_slopes, curvatures, prox_slopes, rows = [init], [], [], [], []
    rho, rho_each = np.zeros((0, 0)), np.zeros((n, 0, 0))
    for t, eta in enumerate(etas, 1):
        step, eye = (t,) if timed else (), np.eye(t)
        _, first, second = loss(A @ mus[-1], y, *step)
        scaled_slopes.append(eta * weights[t - 1] * first)
        curvatures.append(-eta * weights[t - 1] * second)
        L = np.array(curvatures).T[:, :, None] * eye
        tau = m / n * np.linalg.solve(eye - L @ _lowered(rho), L).mean(0)
        mu, slope = prox(mus[-1] - scaled_slopes[-1] @ A, eta, t)
        prox_slopes.append(slope)
        rho_each = np.array(prox_slopes).T[:, :, None] * (eye + (tau + eye) @ _lowered(rho_each))
        rho = rho_each.mean(0)
        S, omega = np.array(scaled_slopes), np.linalg.inv(tau)[-1]
        sigma = np.sqrt(omega @ (S @ S.T / n) @ omega)
        rows.append(
            (mus[-1] + omega @ S @ A, sigma, loss(A @ mu + rho[-1] @ S, y, *step)[0].mean())
        )
        mus.append(mu)
    return Literal(np.array(mus[1:]), tau, rho, *map(np.array, zip(*rows, strict=True)))


def coordinate_response(tau, moves, points, start, update):
    """ρ by central differences in the one-coordinate system, for `update(state, move, t) ->
    (state, μ, point)`.
    """
    T = len(tau)

    def iterates(source, size):
        state, seen, found = start, [points[0]], []
        for t in range(T):
            move = (
                moves[t]
                + tau[t, : t + 1] @ (np.array(seen) - points[: t + 1])
                + size * (t == source)
            )
            state, mu, point = update(state, move, t)
            seen.append(point)
            found.append(mu.mean())
        return np.array(found)

    return np.array([(iterates(s, 1e-6) - iterates(s, -1e-6)) / 2e-6 for s in range(T)]).T


def sample_response(rho, predictions, y, loss):
    """The mean of ∂u_t/∂ε_s by central differences in the one-sample system θ_t = Z_t + ε_t + Σ
    rho[t, s] u_s.
    """
    T, plain = len(rho), -loss(predictions, y)[1]

    def slopes(source, size):
        u = plain.copy()
        for t in range(T):
            u[t] = -loss(predictions[t] + size * (t == source) + rho[t, :t] @ (u - plain)[:t], y)[1]
        return u.mean(1)

    return np.array([(slopes(s, 1e-6) - slopes(s, -1e-6)) / 2e-6 for s in range(T)]).T


def least_squares(A, y, eta, steps):
    """The risk and σ of every step of least squares from 0, whose matrices are Toeplitz, by
    convolution.
    """
    (m, n), mu = A.shape, np.zeros(A.shape[1])
    tau, rho, u, solved = (
        np.zeros(steps),
        np.zeros(steps),
        np.zeros((steps, m)),
        np.zeros((steps, m)),
    )
    risk = np.zeros(steps)
    for t in range(steps):
        earlier = slice(t - 1, None, -1) if t else slice(0)
        tau[t] = -(m / n * (t == 0) + rho[:t] @ tau[earlier])
        rho[t] = rho[t - 1] + eta * tau[:t] @ rho[earlier] if t else eta
        u[t] = y - A @ mu
        mu = mu + eta * u[t] @ A
        solved[t] = (u[t] - tau[t:0:-1] @ solved[:t]) / tau[0]
        risk[t] = np.mean((A @ mu - rho[t::-1] @ u[: t + 1] - y) ** 2) / 2
    return risk, np.sqrt((solved**2).sum(1) / n)


def marchenko_pastur_sigma(ratio, eta, distance, noise, step):
    """σ of the given step for least squares, from a start at mean square `distance` from the
    signal.
    """
    low, high = (1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2

    def integrand(x):
        decay = (1 - eta * x) ** (step - 1)
        return (
            (distance * decay**2 + noise * (1 - decay) ** 2 / x)
            * np.sqrt((high - x) * (x - low))
            / (2 * np.pi * x)
        )

    return np.sqrt((integrate.quad(integrand, low, high)[0] + noise) / ratio)


def autoregressive(n, correlation=0.7):
    return correlation ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
