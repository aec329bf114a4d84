"""What lets scikit-learn's `SelectFromModel` choose among the columns of a table with text.

By default that selector reads `coef_` and takes it to have one entry per column, while ours has one
per indicator. scikit-learn gives an estimator no way to say so, yet the plain call is part of a
released API. So the selector's one lookup is wrapped. For every other estimator, and whenever the
user names an `importance_getter`, the wrapper only passes the call on.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.feature_selection import _from_model


def select_by_feature_importances(applies: Callable[[object], bool]) -> None:
    """Make `feature_importances_` the selector's default for the estimators that `applies` to."""
    lookup = getattr(_from_model, "_get_feature_importances", None)
    if lookup is None:  # A release of scikit-learn that has renamed it must still import.
        return

    @functools.wraps(lookup)
    def by_column(estimator: object, getter: object, *others: Any, **keywords: Any) -> np.ndarray:
        if getter == "auto" and applies(estimator):
            getter = "feature_importances_"
        return lookup(estimator, getter, *others, **keywords)

    _from_model._get_feature_importances = by_column
