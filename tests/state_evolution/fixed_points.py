"""Where descent converges to, from equations that share nothing with state evolution."""

import numpy as np
from scipy import optimize, special


def three_class_losses(ratio):
    """The multinomial fit's test and training loss for orthonormal signals, by quadrature."""
    nodes, weights = special.roots_hermitenorm(6)
    normals, weights = (
        np.stack(np.meshgrid(*[x] * 4), -1).reshape(-1, 4) for x in (nodes, weights / weights.sum())
    )

    def probabilities(logits):
        return special.softmax(np.pad(logits, ((0, 0), (1, 0))), 1)

    weights = (weights.prod(1) * probabilities(normals[:, :2]).T).ravel()
    labels, (true, other) = (
        np.repeat(np.eye(3), len(normals), 0),
        np.split(np.tile(normals, (3, 1)), 2, 1),
    )

    def equations(unknowns):
        bias, spread, reach = (np.array([[a, b], [b, a]]) for a, b in unknowns.reshape(3, 2))
        held_out = fitted = true @ bias + other @ spread
        for _ in range(12):  # damped Newton steps to the loss's prox
            p = probabilities(fitted)[:, 1:]
            slope, inverse = (
                p - labels[:, 1:],
                np.linalg.inv(np.eye(2) + reach @ (p[..., None] * (np.eye(2) - p[:, None]))),
            )
            fitted = fitted - 0.8 * np.einsum(
                "rij,rj->ri", inverse, fitted + slope @ reach - held_out
            )
        gaps = (
            (weights * slope.T) @ true,
            ratio * reach @ (weights * slope.T) @ slope @ reach - spread @ spread,
            np.tensordot(weights, inverse, 1) - (1 - 1 / ratio) * np.eye(2),
        )
        losses = [
            -weights @ (labels * np.log(probabilities(logits))).sum(1)
            for logits in (held_out, fitted)
        ]
        return np.concatenate([gap[0] for gap in gaps]), losses

    found = optimize.root(
        lambda unknowns: equations(unknowns)[0], [1.4, 0, 2, 0.5, 2.5, 1.2], tol=1e-4
    )
    assert found.success
    return equations(found.x)[1]
