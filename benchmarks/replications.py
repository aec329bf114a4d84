"""What a replication costs, and peak memory by the number of replications."""

import pathlib
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import jax

import gdinfer as gi
from benchmarks.common import ms, race, table
from benchmarks.speed import setup
from gdinfer.experiments.paper import DESIGNS, signal_and_init

KEY, SIGNAL = jax.random.key(0), signal_and_init(1000, 0)[0]


def study(descent: gi.Descent, replications: int, design: str) -> gi.Study:
    options = {"signal": SIGNAL, "n_samples": 1200, "key": KEY, "design": design, "progress": False}
    return gi.experiments.replicate(
        descent, gi.models.logistic(), replications=replications, **options
    )


def cost(number: int = 12) -> Iterator[list[str]]:
    descent, A, y = setup("logistic")
    infer = jax.jit(gi.infer)
    for design in DESIGNS:
        draw = jax.jit(
            lambda key, design=design: gi.models.logistic().sample(key, SIGNAL, 1200, design)[0]
        )
        calls = (partial(draw, KEY), partial(infer, descent, A, y))
        repeated = (
            lambda call=call: [jax.block_until_ready(call()) is None for _ in range(number)]
            for call in calls
        )
        drawing, inferring, whole = (
            t / number for t in race(*repeated, partial(study, descent, number, design), rounds=5)
        )
        yield [
            design,
            ms(drawing),
            ms(inferring),
            ms(whole),
            f"{whole / (drawing + inferring):.2f}×",
        ]


def memory() -> Iterator[list[str]]:
    sizes = (100, 1000)
    peaks = [
        int(subprocess.check_output([sys.executable, "-m", "benchmarks.replications", str(b)]))
        for b in sizes
    ]
    return (
        [b, f"{peak / 1024:.0f} MiB", f"{peak / peaks[0]:.2f}×"]
        for b, peak in zip(sizes, peaks, strict=True)
    )


def main() -> None:
    table(
        "A replication, logistic loss",
        ["design", "drawing A", "`infer`", "replication", "over their sum"],
        cost(),
    )
    table("Peak memory of the process", ["replications", "peak", "ratio"], memory())


if __name__ == "__main__":
    study(gi.Descent(gi.losses.logistic(), steps=50, step_size=0.2), int(sys.argv[1]), "rademacher")
    # Linux only. The portable ru_maxrss would report the parent's peak, which a child inherits.
    print(re.findall(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())[0])
