import dataclasses
import pathlib

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import gdinfer as gi

# The wide ones are of a softmax with two outputs, and keep the steps 5, 10 and 12.
PATH, THEORY, STUDY, WIDE_PATH, WIDE_THEORY, WIDE_STUDY = (
    gi.load(pathlib.Path(__file__).parent / f"fixtures/{kind}-v{version}.npz")
    for version in (1, 2)
    for kind in ("path", "theory", "study")
)
KEPT = [5, 10, 12]


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda ax: gi.plots.risk(PATH, truth=[1, 2, 3], ax=ax), PATH.risk),
        (lambda ax: gi.plots.risk(STUDY, ax=ax), STUDY.risk_true.mean(0)),
        (lambda ax: gi.plots.width(PATH.intervals(bias=1), ax=ax), 2 * 1.959964 * PATH.sigma),
        (lambda ax: gi.plots.width(STUDY, ax=ax), np.median(STUDY.width, 0)),
        (lambda ax: gi.plots.coverage(STUDY, ax=ax), STUDY.coverage.mean(0)),
        (lambda ax: gi.plots.qq(STUDY, step=2, ax=ax), np.sort(STUDY.standardized_errors[:, 1, 0])),
        (lambda ax: gi.plots.theory(THEORY, PATH, "sigma", ax=ax), THEORY.sigma),
        (lambda ax: gi.plots.theory(THEORY, STUDY, "width", ax=ax), 2 * 1.959964 * THEORY.sigma),
        (
            lambda ax: gi.plots.coefficients(
                PATH.intervals(bias=1), step=2, truth=np.ones(6), ax=ax
            ),
            PATH.debiased[1],
        ),
    ],
)
def test_draws_the_numbers(draw, expected):
    ax = Figure().subplots()
    assert draw(ax) is ax and ax.get_xlabel() and ax.get_ylabel()
    drawn = [
        np.asarray(line.get_ydata() if ax.get_ylabel() != "feature" else line.get_xdata())
        for line in ax.lines
    ]
    assert any(values.shape == expected.shape and np.allclose(values, expected) for values in drawn)


def test_minimum_is_marked_and_axes_are_made():
    ax = gi.plots.risk(PATH)
    assert tuple(ax.lines[0].get_xydata()[0]) == (PATH.best_step(), PATH.risk.min())
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda ax: gi.plots.risk(WIDE_PATH, ax=ax), WIDE_PATH.risk),
        (lambda ax: gi.plots.risk(WIDE_THEORY, ax=ax), WIDE_THEORY.risk),
        (lambda ax: gi.plots.risk(WIDE_STUDY, ax=ax), WIDE_STUDY.risk_true.mean(0)),
        (lambda ax: gi.plots.coverage(WIDE_STUDY, ax=ax), WIDE_STUDY.coverage.mean(0)),
        (lambda ax: gi.plots.width(WIDE_STUDY, ax=ax), np.median(WIDE_STUDY.width, 0)),
        (
            lambda ax: gi.plots.width(WIDE_PATH.intervals(bias=1), ax=ax),
            2 * 1.959964 * WIDE_PATH.sigma.mean(1),
        ),
        (lambda ax: gi.plots.theory(WIDE_THEORY, WIDE_PATH, "sigma", ax=ax), WIDE_PATH.sigma[:, 1]),
        (
            lambda ax: gi.plots.theory(WIDE_THEORY, WIDE_PATH, "sigma", ax=ax),
            WIDE_THEORY.sigma[:, 1],
        ),
        (
            lambda ax: gi.plots.theory(WIDE_THEORY, WIDE_STUDY, "width", ax=ax),
            [
                2 * 1.959964 * np.sqrt(np.diag(inverse.T @ covariance @ inverse)).mean()
                for inverse, covariance in zip(
                    np.linalg.inv(WIDE_THEORY.bias), WIDE_THEORY.covariance, strict=True
                )
            ],
        ),
    ],
)
def test_draws_at_the_kept_steps(draw, expected):
    lines = [line.get_xydata() for line in draw(Figure().subplots()).lines]
    assert any(xy[:, 0].tolist() == KEPT and np.allclose(xy[:, 1], expected) for xy in lines)


def test_steps_are_named_by_their_numbers():
    ax = gi.plots.qq(WIDE_STUDY, step=10, ax=Figure().subplots())
    np.testing.assert_array_equal(
        ax.lines[1].get_ydata(), np.sort(WIDE_STUDY.standardized_errors[:, 1].ravel())
    )
    ax = gi.plots.coefficients(
        WIDE_PATH.intervals(bias=1), step=10, truth=np.ones((24, 2)), ax=Figure().subplots()
    )
    for column in (0, 1):
        np.testing.assert_allclose(
            ax.lines[1 + column].get_xdata(), WIDE_PATH.debiased[1, :20, column]
        )
    with pytest.raises(ValueError, match=r"among the kept \[ 5, 10, 12\]"):
        gi.plots.qq(WIDE_STUDY, step=2)


def test_a_path_shows_the_error_of_risk_interval_or_none():
    assert not gi.plots.risk(PATH, ax=Figure().subplots()).collections
    found = gi.RiskInterval(2.0, 0.25, 1.5, 2.5, 3, True, 0.95)
    ax = gi.plots.risk(
        PATH, interval=[found, dataclasses.replace(found, valid=False)], ax=Figure().subplots()
    )
    (bars,) = ax.collections
    np.testing.assert_array_equal(bars.get_segments(), [[[3, 1.5], [3, 2.5]]])


def test_steps_that_are_not_valid_are_left_out():
    flags = np.where(PATH.risk == PATH.risk.min(), int(gi.Flag.DIVERGED), 0)
    mark, line = gi.plots.risk(dataclasses.replace(PATH, flags=flags), ax=Figure().subplots()).lines
    np.testing.assert_array_equal(np.isnan(line.get_ydata()), flags != 0)
    assert mark.get_ydata() == np.sort(PATH.risk)[1]


def test_heat_map_of_blocks():
    for entry, expected in (
        ((0, 1), WIDE_PATH.tau[..., 0, 1]),
        (None, np.einsum("tsii->ts", WIDE_PATH.tau) / 2),
    ):
        ax = gi.plots.onsager(WIDE_PATH, entry=entry, ax=Figure().subplots())
        np.testing.assert_allclose(ax.images[0].get_array().filled(0), expected)
        assert ax.get_xlim() == (0.5, 12.5)


def test_heat_map():
    image = gi.plots.onsager(PATH, "rho", ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_array_equal(image.filled(0), PATH.rho)


def test_names_stay_text(tmp_path):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    gi.plots.coefficients(PATH.intervals(bias=1), names=[r"$\broken{$"] * 6, ax=left)
    gi.plots.risk(PATH, label=r"$\broken{$", ax=right)
    figure.savefig(tmp_path / "figure.png")
    assert left.get_yticklabels()[0].get_text() == r"$\broken{$"
