"""`gdinfer demo`: one simulated linear regression, with the estimates next to the truth."""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

from gdinfer import plots
from gdinfer.cli.figures import figure_file, save_figure
from gdinfer.experiments.paper import settings, signal_and_init
from gdinfer.inference.risk import risk_interval
from gdinfer.inference.run import infer

_SAMPLES = 1200
_FEATURES = 1000


@jax.enable_x64(True)
def run(options: argparse.Namespace) -> None:
    file = figure_file(options.plot) if options.plot else None
    setting = settings()["linear"][0]
    descent = setting.descent
    signal, init = signal_and_init(_FEATURES, options.seed)
    A, y = setting.model.sample(jax.random.key(options.seed), signal, _SAMPLES)
    path = infer(descent, A, y, init=init)
    intervals = path.intervals(bias=1.0)
    best = int(path.best_step())
    # The loss is half the squared error, and the noise has variance 1.
    true_risk = (np.mean((np.asarray(path.iterates) - signal) ** 2, axis=1) + 1) / 2
    steps = len(true_risk)

    print(
        f"Linear regression: {_SAMPLES} samples, {_FEATURES} features, {steps} steps of gradient "
        "descent, no hold-out.\n"
    )
    print("step  training loss  estimated test error    95% interval  true test error")
    shown_steps = sorted({1, 2, 5, 20, 35, steps, best})
    risks = [risk_interval(descent, A, y, init=init, step=step) for step in shown_steps]
    for step, risk in zip(shown_steps, risks, strict=True):
        bounds = f"[{risk.lower:.3f}, {risk.upper:.3f}]"
        print(
            f"{step:4}  {path.train_loss[step - 1]:13.3f}  {risk.estimate:20.3f}  {bounds:>14}  "
            f"{true_risk[step - 1]:15.3f}"
        )
    print(f"\nBest step: {best} by the estimate, {true_risk.argmin() + 1} by the truth.\n")

    estimate = np.asarray(intervals.estimate[best - 1])
    lower = np.asarray(intervals.lower[best - 1])
    upper = np.asarray(intervals.upper[best - 1])
    print("coefficient   true  estimate      95% interval")
    for j in range(5):
        print(f"{j:11}  {signal[j]:5.2f}  {estimate[j]:8.2f}  [{lower[j]:6.2f}, {upper[j]:6.2f}]")
    coverage = np.mean((lower <= signal) & (signal <= upper))
    print(f"\n{coverage:.1%} of the {_FEATURES} intervals at step {best} cover the truth.")

    if file:
        figure = Figure(figsize=(9.5, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        left.plot(np.arange(steps) + 1, path.train_loss, ":", color="grey", label="training loss")
        plots.risk(path, truth=true_risk, interval=risks, ax=left)
        plots.coefficients(intervals, step=best, truth=signal, top=15, ax=right)
        save_figure(figure, file)
        print(f"Wrote {file}")
