"""Frames of several libraries, and the ways in which their rows and columns can be mismatched."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags

import gdinfer as gi

RNG = np.random.default_rng(0)
SHOPS = np.resize(["west", "east", "north"], 200)
SIZES = np.resize(["S", "M", "L", "L"], 200)
FRAME = pd.DataFrame({"shop": SHOPS, "a": RNG.normal(size=200), "b": RNG.normal(size=200)}).assign(
    size=pd.Categorical(SIZES, ["S", "M", "L"])
)
Y = 2 * FRAME.a + 3 * (SHOPS == "north") + RNG.normal(size=200)
POLARS = pl.from_pandas(FRAME).cast({"shop": pl.Categorical, "size": pl.Enum(["S", "M", "L"])})


@pytest.fixture(scope="module")
def fitted():
    return gi.GDRegressor().fit(FRAME, Y)


@pytest.mark.parametrize(
    "frame",
    [
        POLARS,
        POLARS.lazy(),
        pa.Table.from_pandas(FRAME),
        pa.Table.from_pandas(FRAME).to_pandas(types_mapper=pd.ArrowDtype),
        FRAME.convert_dtypes(),
    ],
    ids=["polars", "lazy", "arrow", "arrow-backed", "nullable"],
)
def test_every_frame_is_read_alike(frame, fitted):
    other = gi.GDRegressor().fit(frame, pl.Series(Y))
    assert list(other.coef_names_) == ["shop=north", "shop=west", "a", "b", "size=M", "size=L"]
    pd.testing.assert_frame_equal(other.summary(), fitted.summary())
    np.testing.assert_allclose(fitted.predict(frame), other.predict(FRAME))


def test_swapped_columns_are_refused(fitted):
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(POLARS.select("shop", "b", "a", "size"))
    numbered = FRAME.set_axis(range(4), axis=1)
    with pytest.raises(ValueError, match="another order"):
        gi.GDRegressor().fit(numbered, Y).predict(numbered[[0, 2, 1, 3]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": FRAME.a.astype(str)}, "'a' held numbers in fit, but now holds text"),
        (
            {"a": pd.date_range("2020", periods=200)},
            "'a' held numbers in fit, but now holds datetime",
        ),
        ({"size": FRAME["size"].cat.codes}, "'size' held text in fit, but now holds numbers"),
    ],
)
def test_a_column_whose_type_changed_is_refused(change, message, fitted):
    with pytest.raises(ValueError, match=message):
        fitted.predict(FRAME.assign(**change))


def test_another_way_to_store_the_same_values_is_accepted(fitted):
    stored = FRAME.astype({"shop": "category", "size": str, "a": object})
    np.testing.assert_array_equal(fitted.predict(stored), fitted.predict(FRAME))


def test_masked_and_null_entries_are_missing():
    X = FRAME[["a", "b"]].to_numpy()
    mask = np.arange(200) == 7
    cases = [
        (np.ma.array(X, mask=np.c_[mask, mask]), Y, None),
        (X, np.ma.array(Y, mask=mask), None),
        (X, Y, np.ma.array(np.ones(200, int), mask=mask)),
        (POLARS.with_columns(pl.when(~pl.Series(mask)).then("shop")), Y, None),
    ]
    for case in cases:
        with pytest.raises(ValueError, match=r"missing.*row 7"):
            gi.GDRegressor().fit(*case)


def test_row_labels(fitted):
    for arguments in ((Y.sort_values(),), (Y, Y.abs().sort_values())):
        with pytest.raises(ValueError, match="index in another order"):
            gi.GDRegressor().fit(FRAME, *arguments)
        with pytest.raises(ValueError, match="index in another order"):
            fitted.score(FRAME, *arguments)
    assert fitted.score(FRAME, Y) == pytest.approx(
        1 - np.mean((Y - fitted.predict(FRAME)) ** 2) / np.var(Y)
    )
    with pytest.warns(gi.InferenceWarning, match="matched by position"):
        gi.GDRegressor().fit(FRAME.set_axis(range(1, 201)), Y.set_axis(range(2, 202)))
    # As after a transformer that drops the labels of a training split.
    np.testing.assert_array_equal(
        gi.GDRegressor().fit(FRAME, Y.set_axis(range(0, 400, 2))).coef_, fitted.coef_
    )


@pytest.mark.parametrize(("dtype", "kind"), [("boolean", "b"), ("Int64", "i")])
def test_nullable_labels_keep_their_kind(dtype, kind):
    assert gi.GDClassifier().fit(FRAME, (Y > 0).astype(dtype)).predict(FRAME).dtype.kind == kind


@pytest.mark.parametrize("origin", [2460000.5, 1e15, 2**24 - 2])
def test_a_small_step_far_from_zero_is_no_rounding(origin):
    near, far = (
        gi.GDRegressor().fit(FRAME.assign(b=start + (FRAME.b > 0)), Y) for start in (0.0, origin)
    )
    pd.testing.assert_frame_equal(far.summary(), near.summary())


def test_a_sum_rounded_to_float32_is_collinear():
    single = (
        FRAME[["a", "b"]]
        .astype(np.float32)
        .assign(total=lambda f: f.a + f.b, other=np.arange(200) % 7)
    )
    with pytest.warns(gi.InferenceWarning, match="'a', 'b', 'total' are duplicates"):
        assert list(gi.GDRegressor().fit(single, Y).summary().dropna().index) == ["other"]


def test_too_many_levels_are_refused_by_name():
    with pytest.raises(ValueError, match="'shop' has 6,000 levels"):
        gi.GDRegressor().fit(
            pd.DataFrame({"shop": pd.Categorical(np.arange(6000))}), np.arange(6000)
        )


def test_selectors_choose_among_the_columns(fitted):
    assert fitted.feature_importances_[:2] == pytest.approx(
        [np.ptp([0, *fitted.coef_[:2]]), abs(fitted.coef_[2])]
    )
    by_indicator = SelectFromModel(fitted, prefit=True, importance_getter="coef_")
    assert len(by_indicator.get_support()) == len(fitted.coef_) > FRAME.shape[1]
    pipeline = make_pipeline(SelectFromModel(gi.GDRegressor()), gi.GDRegressor()).fit(FRAME, Y)
    assert list(pipeline[0].get_feature_names_out()) == ["shop", "a"]
    direct = gi.GDRegressor().fit(FRAME[["shop", "a"]], Y)
    np.testing.assert_allclose(pipeline.predict(FRAME), direct.predict(FRAME[["shop", "a"]]))


def test_selectors_still_read_the_coefficients_of_other_estimators():
    X = np.random.default_rng(0).normal(size=(20, 3))
    selector = SelectFromModel(LinearRegression()).fit(X, X @ [0, 5, 1])
    assert selector.get_support().tolist() == [False, True, False]


def test_tags():
    plain = get_tags(gi.GDRegressor())
    counts = get_tags(gi.GDRegressor("poisson"))
    assert (
        plain.input_tags.categorical
        and counts.target_tags.positive_only
        and not plain.target_tags.positive_only
    )
