import pathlib

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import gdinfer as gi

PATH, THEORY, STUDY = (
    gi.load(pathlib.Path(__file__).parent / f"fixtures/{k}-v1.npz") for k in ("path", "theory", "study")
)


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
            lambda ax: gi.plots.coefficients(PATH.intervals(bias=1), step=2, truth=np.ones(6), ax=ax),
            PATH.debiased[1],
        ),
    ],
)
def test_draws_the_numbers(draw, expected):
    ax = Figure().subplots()
    assert draw(ax) is ax and ax.get_xlabel() and ax.get_ylabel()
    drawn = [np.asarray(line.get_ydata() if ax.get_ylabel() != "feature" else line.get_xdata()) for line in ax.lines]
    assert any(values.shape == expected.shape and np.allclose(values, expected) for values in drawn)


def test_minimum_is_marked_and_axes_are_made():
    ax = gi.plots.risk(PATH)
    assert tuple(ax.lines[0].get_xydata()[0]) == (PATH.best_step(), PATH.risk.min())
    plt.close(ax.figure)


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
