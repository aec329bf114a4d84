import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import gdinfer as gi


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # separable toy data
@parametrize_with_checks([gi.GDRegressor(), gi.GDClassifier()])
@pytest.mark.slow
def test_scikit_learn_check(estimator, check):
    check(estimator)
