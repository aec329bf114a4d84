"""Whether the arrays of a result agree in the axes that they share.

A pattern has a letter for each axis, and equal letters mean equal lengths. `k` is left out where
the result has no `outputs`, and a final `*` allows further axes. The first field of each kind shows
the axes that `jax.vmap` added.
"""

import operator
from collections.abc import Iterator

import jax
import numpy as np

_PATTERNS = {
    "Path": {
        "T": "flags risk risk_stderr train_loss step_sizes steps chi_square_rank",
        "Tk": "intercepts sigma signal_energy signal_energy_stderr signal_energy_noise",
        "Tkk": "covariance",
        "TTkk": "tau rho",
        "Tnk": "iterates debiased points gradients",
        "Tmk": "loo_predictions scores",
        "Tn": "chi_square step_scale",
        "n": "scale",
        "mk": "initial_predictions",
        "m": "fold",
        "m*": "targets",
        "T*": "heads fold_heads",
    },
    "Theory": {
        "T": "flags steps risk train_loss estimation_error metrics",
        "Tk": "sigma intercepts",
        "Tkk": "covariance",
        "TTkk": "tau rho tau_unscaled cov_w",
        "T*": "delta bias overlap heads population_heads",
        "ZZ": "cov_z",
        "Tpk": "iterates",
        "p*": "signal",
        "Tqk": "predictions test_predictions",
        "q*": "targets",
    },
    "Study": {
        "BT": "flags coverage width risk_estimate risk_true intervals_valid train_loss "
        "false_positives power metric_estimates metric_truths",
        "BTC*": "standardized_errors",
        "C": "coordinates",
        "Tn*": "coordinate_coverage",
        "T": "steps",
    },
    "State": {"": "steps flags", "n*": "iterate geometry.scale", "m*": "position.fitted"},
    "Record": {
        "": "step risk flags",
        "n*": "iterate debiased point gradient",
        "m*": "loo_predictions scores",
    },
    "Intervals": {"T": "valid steps", "Tn*": "estimate stderr lower upper pvalue", "T*": "bias"},
    "RiskInterval": {"": "estimate stderr lower upper step valid"},
    "CrossValidation": {
        "T": "flags risk risk_stderr",
        "Tm*": "predictions",
        "m*": "targets fold",
        "T*": "heads",
    },
}


def _shapes(result: object) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """The pattern, field and shape of each array. A theory's include their standard errors."""
    stderr = getattr(result, "stderr", None)
    for pattern, names in _PATTERNS.get(type(result).__name__, {}).items():
        for name in names.split():
            arrays = [operator.attrgetter(name)(result), getattr(stderr, name, None)]
            for array in jax.tree.leaves(arrays):
                yield pattern, name, np.shape(array)


def disagreement(result: object) -> str | None:
    """The first array that does not fit the others, in words."""
    outputs = getattr(result, "outputs", None)
    lengths = {"k": (outputs, "outputs")}
    batch = None
    for pattern, name, shape in _shapes(result):
        letters = pattern.rstrip("*")
        if not outputs:
            letters = letters.replace("k", "")
        if batch is None:
            batch = shape[: max(len(shape) - len(letters), 0)]
            first = name
        own = shape[len(batch) :]
        extra = len(own) - len(letters)
        if shape[: len(batch)] != batch or extra < 0 or (extra and "*" not in pattern):
            return f"{name} has shape {shape}, whose axes do not go with those of {first}"
        for letter, length in zip(letters, own, strict=False):
            expected, source = lengths.setdefault(letter, (length, name))
            if length != expected:
                return (
                    f"{name} has shape {shape}, with {length} entries on an axis where {source} "
                    f"has {expected}"
                )
    return None
