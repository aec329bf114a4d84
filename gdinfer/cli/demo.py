"""`gdinfer demo`: one simulated linear regression, with the truth beside the estimates."""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

from gdinfer import plots
from gdinfer.cli.figures import figure_file, save_figure
from gdinfer.experiments.paper import settings, signal_and_init
from gdinfer.inference.risk import risk_interval
from gdinfer.inference.run import infer


@jax.enable_x64(True)
def run(options: argparse.Namespace) -> None:
    file = figure_file(options.plot) if options.plot else None
    _, descent, model, _ = settings()["linear"][0]
    signal, init = signal_and_init(1000, options.seed)
    A, y = model.sample(jax.random.key(options.seed), signal, 1200)
    path = infer(descent, A, y, init=init)
    intervals, best = path.intervals(bias=1.0), path.best_step()
    truth = (np.mean((np.asarray(path.iterates) - signal) ** 2, axis=1) + 1) / 2
    lower, upper = np.asarray(intervals.lower[best - 1]), np.asarray(intervals.upper[best - 1])

    print(
        "Linear regression: 1200 samples, 1000 features, 50 steps of gradient descent, no hold-out.\n"
    )
    print("step  training loss  estimated test error    95% interval  true test error")
    errors = [
        risk_interval(descent, A, y, init=init, step=step)
        for step in sorted({1, 2, 5, 20, 35, 50, best})
    ]
    for found in errors:
        row, bounds = int(found.step) - 1, f"[{found.lower:.3f}, {found.upper:.3f}]"
        print(
            f"{row + 1:4}  {path.train_loss[row]:13.3f}  {found.estimate:20.3f}  {bounds:>14}  {truth[row]:15.3f}"
        )
    print(f"\nBest step: {best} by the estimate, {truth.argmin() + 1} by the truth.\n")
    print("coefficient   true  estimate      95% interval")
    for j in range(5):
        print(
            f"{j:11}  {signal[j]:5.2f}  {intervals.estimate[best - 1, j]:8.2f}  [{lower[j]:6.2f}, {upper[j]:6.2f}]"
        )
    print(
        f"\n{np.mean((lower <= signal) & (signal <= upper)):.1%} of the 1000 intervals at step {best} cover the truth."
    )

    if file:
        figure = Figure(figsize=(9.5, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(np.arange(1, 51), path.train_loss, ":", color="grey", label="training loss")
        plots.risk(path, truth=truth, interval=errors, ax=left)
        plots.coefficients(intervals, step=best, truth=signal, top=15, ax=right)
        save_figure(figure, file)
        print(f"Wrote {file}")
