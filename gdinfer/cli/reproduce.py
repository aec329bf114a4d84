"""`gdinfer reproduce`: the paper's figures."""

import argparse
import functools
import pathlib

import jax

from gdinfer.cli import FIGURES
from gdinfer.plots.paper import reproduce


@jax.enable_x64(True)
def run(options: argparse.Namespace) -> None:
    names = FIGURES if options.name == "all" else (options.name,)
    say = functools.partial(print, flush=True)
    reproduce(
        names,
        out=pathlib.Path(options.out),
        replications=options.replications,
        features=options.features,
        seed=options.seed,
        say=say,
    )
    figures = ", ".join(f"{name}.png" for name in names)
    say(f"\nWrote {figures} and results.md to {options.out}")
