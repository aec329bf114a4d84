import dataclasses
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scipy import stats

import gdinfer as gi
from gdinfer.plots.labels import short_labels
from gdinfer.plots.quantities import median_width
from tests.support import assert_mean, data, seed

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


def _bars(ax):
    """The error bars' positions, centres and half lengths."""
    (container,) = ax.containers
    low, high = np.transpose(container.lines[2][0].get_segments(), (1, 0, 2))
    return low[:, 0], (low[:, 1] + high[:, 1]) / 2, (high[:, 1] - low[:, 1]) / 2


def _with_metric(scale=1.0):
    """A theory and a study whose metric "error" is a multiple of their risk."""
    stderr = dataclasses.replace(THEORY.stderr, metrics={"error": THEORY.stderr.risk})
    theory = dataclasses.replace(THEORY, metrics={"error": scale * THEORY.risk}, stderr=stderr)
    study = dataclasses.replace(
        STUDY,
        metric_estimates={"error": scale * STUDY.risk_estimate},
        metric_truths={"error": scale * STUDY.risk_true},
    )
    return theory, study


def test_a_study_has_error_bars_beside_its_theory():
    _, centres, reach = _bars(gi.plots.theory(THEORY, STUDY, ax=Figure().subplots()))
    np.testing.assert_allclose(centres, STUDY.risk_true.mean(0))
    np.testing.assert_allclose(reach, 2 * stats.sem(STUDY.risk_true))


def test_the_median_width_has_the_error_of_a_median():
    widths = np.random.default_rng(seed(0)).normal(10, 1, (10_000, 100))
    stderr = median_width(dataclasses.replace(STUDY, width=widths)).stderr
    assert_mean(stderr, (np.pi / 2 / 10_000) ** 0.5)


def test_metrics_are_drawn_by_name():
    theory, study = _with_metric(3.0)
    ax = gi.plots.theory(theory, study, "error", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 3 * THEORY.risk)
    np.testing.assert_allclose(_bars(ax)[1], 3 * STUDY.risk_true.mean(0))
    estimate, truth, _ = gi.plots.risk(study, metric="error", ax=Figure().subplots()).lines
    np.testing.assert_allclose(estimate.get_ydata(), 3 * STUDY.risk_estimate.mean(0))
    np.testing.assert_allclose(truth.get_ydata(), 3 * STUDY.risk_true.mean(0))
    with pytest.raises(ValueError, match="give metrics="):
        gi.plots.theory(THEORY, study, "error")
    with pytest.raises(ValueError, match=r"here \['error'\]"):
        gi.plots.risk(study, metric="accuracy")


@pytest.mark.parametrize("step", [None, 2])
def test_sweep(step):
    values = np.array([3.0, 1.0, 2.0])
    theories, studies = zip(*map(_with_metric, values), strict=True)
    mapped = jax.tree.map(lambda *leaves: np.stack(leaves), *theories)
    row = -1 if step is None else step - 1
    truth = STUDY.risk_true[:, row]
    for theory, runs, run_at in [
        (mapped, studies, values),
        (theories, [None, *studies[1:]], values[1:]),
        (mapped, {2.5: _with_metric(2.5)[1]}, np.array([2.5])),
    ]:
        ax = gi.plots.sweep(values, theory, runs, "error", step, ax=Figure().subplots())
        line = np.outer([1, 2, 3], [1, THEORY.risk[row]])
        np.testing.assert_allclose(ax.lines[0].get_xydata(), line)
        np.testing.assert_allclose(
            _bars(ax), np.outer([1, truth.mean(), 2 * stats.sem(truth)], run_at)
        )
        assert ax.get_ylabel() == f"error at step {step or 3}"


@pytest.mark.parametrize(
    ("theory", "studies", "message"),
    [
        (THEORY, [], "a theory for each value"),
        ([THEORY], [], "1 theories for 2 values"),
        ([THEORY, THEORY], [STUDY], "1 studies for 2 values"),
        ([THEORY, THEORY], [STUDY, WIDE_STUDY], "among the kept"),
        (None, [], "nothing to draw"),
    ],
)
def test_sweep_refuses_what_does_not_match(theory, studies, message):
    with pytest.raises(ValueError, match=message):
        gi.plots.sweep([1, 2], theory, studies)


def test_a_theory_may_lack_what_it_cannot_find():
    lacking = dict.fromkeys(["tau", "rho", "bias", "sigma"])
    stderr = dataclasses.replace(THEORY.stderr, **lacking)
    theory = dataclasses.replace(THEORY, stderr=stderr, **lacking)
    ax = gi.plots.theory(theory, STUDY, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), THEORY.risk)
    with pytest.raises(ValueError, match="does not predict the interval width"):
        gi.plots.theory(theory, STUDY, "width")
    with pytest.raises(ValueError, match="has no tau"):
        gi.plots.onsager(theory)
    unknown = dataclasses.replace(THEORY, tau=np.nan * THEORY.tau, bias=np.nan * THEORY.bias)
    figure = Figure()
    left, right = figure.subplots(1, 2)
    gi.plots.onsager(unknown, ax=left)
    gi.plots.theory(unknown, STUDY, "width", ax=right)
    figure.draw_without_rendering()
    assert left.images[0].get_array().mask.all() and np.isnan(right.lines[0].get_ydata()).all()


def test_long_names_show_what_tells_them_apart():
    levels = ["Doctorate", "Master", "School"]
    for pattern in (
        "Highest level of education completed={}",
        "{}: highest level of education completed",
        "Highest level of education is {} according to the national register",
    ):
        names = [pattern.format(level) for level in levels]
        summary = pd.DataFrame({"coef": [0.3, 0.2, -0.1]}, index=names)
        labels = gi.plots.coefficients(summary, ax=Figure().subplots()).get_yticklabels()
        for level, label in zip(levels, labels, strict=True):
            assert level in label.get_text() and len(label.get_text()) <= 32


def test_different_names_always_get_different_labels():
    rng = np.random.default_rng(0)
    for _ in range(300):
        names = []
        for _ in range(12):
            letters = np.full(rng.choice([31, 32, 33, 60, 61, 120]), "a")
            letters[rng.integers(len(letters), size=rng.integers(3))] = rng.choice(["b", "…"])
            names.append("".join(letters))
        labels = short_labels(names)
        assert len(set(labels)) == len(set(names)) == len(set(zip(names, labels, strict=True)))
        assert max(map(len, labels)) <= 42


def test_a_path_from_folds_with_random_effects():
    A, y, _ = data(m=30, n=40)
    descent = gi.Descent(gi.losses.squared(), steps=3, step_size=0.1)
    path = gi.infer(descent, A, y, folds=3, design=gi.Correlated())
    intervals = path.intervals(bias=1.0)
    axes = Figure().subplots(1, 4)
    np.testing.assert_allclose(gi.plots.risk(path, ax=axes[0]).lines[1].get_ydata(), path.risk)
    gi.plots.theory(THEORY, path, ax=axes[1])
    np.testing.assert_allclose(axes[1].lines[1].get_ydata(), path.risk)
    assert "random effects" in gi.plots.width(intervals, ax=axes[2]).get_ylabel()
    assert "random effects" in gi.plots.coefficients(intervals, ax=axes[3]).get_xlabel()
    with pytest.raises(ValueError, match="has no rho: with folds="):
        gi.plots.onsager(path, "rho")


def test_widths_of_different_kinds_of_interval_are_not_compared():
    held_out = dataclasses.replace(STUDY, debias="held_out")
    with pytest.raises(ValueError, match="same debias"):
        gi.plots.theory(THEORY, held_out, "width")
    with pytest.raises(ValueError, match="same debias"):
        gi.plots.sweep([1], [THEORY], [held_out], "width")
    with pytest.raises(ValueError, match="same debias"):
        gi.plots.theory(dataclasses.replace(THEORY, debias="held_out"), PATH, "sigma")
    with pytest.raises(ValueError, match="random effects"):
        gi.plots.theory(THEORY, dataclasses.replace(STUDY, random_effects=True), "width")


def test_overlaid_sweeps_name_no_single_step():
    ax = Figure().subplots()
    for step in (1, 2):
        gi.plots.sweep([1], [THEORY], [STUDY], step=step, label=f"step {step}", ax=ax)
    assert ax.get_ylabel() == "test error"
    assert ax.get_legend_handles_labels()[1] == ["step 1", "step 2"]
