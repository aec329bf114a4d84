"""What a replication costs, and peak RAM by the number of replications."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import jax

import gdinfer as gi
from benchmarks.common import ms, peak_bytes, race, table
from gdinfer.experiments.paper import DESIGNS, signal_and_init

KEY = jax.random.key(0)
SIGNAL = signal_and_init(1000, 0)[0]
SAMPLES = 1200
MODEL = gi.models.logistic()
DESCENT = gi.Descent(gi.losses.logistic(), steps=50, step_size=0.2)


def study(replications: int, design: str) -> gi.Study:
    return gi.experiments.replicate(
        DESCENT,
        MODEL,
        signal=SIGNAL,
        n_samples=SAMPLES,
        replications=replications,
        design=design,
        key=KEY,
        progress=False,
    )


@partial(jax.jit, static_argnums=1)
def draw(key: jax.Array, design: str) -> jax.Array:
    return MODEL.sample(key, SIGNAL, SAMPLES, design)[0]


def repeat(call: Callable[[], object], number: int) -> None:
    for _ in range(number):
        jax.block_until_ready(call())


def cost(number: int = 12) -> Iterator[list[str]]:
    A, y = MODEL.sample(KEY, SIGNAL, SAMPLES)
    infer = partial(jax.jit(gi.infer), DESCENT, A, y)
    for design in DESIGNS:
        totals = race(
            partial(repeat, partial(draw, KEY, design), number),
            partial(repeat, infer, number),
            partial(study, number, design),
            rounds=5,
        )
        drawing, inferring, whole = (total / number for total in totals)
        ratio = whole / (drawing + inferring)
        yield [design, ms(drawing), ms(inferring), ms(whole), f"{ratio:.2f}×"]


def peak_of_study(replications: int) -> int:
    command = [sys.executable, "-m", "benchmarks.replications", str(replications)]
    return int(subprocess.check_output(command))


def peaks() -> Iterator[list[str]]:
    found = {replications: peak_of_study(replications) for replications in (100, 1000)}
    for replications, peak in found.items():
        yield [str(replications), f"{peak / 2**20:.0f} MiB", f"{peak / found[100]:.2f}×"]


def main() -> None:
    header = ["design", "drawing A", "`infer`", "replication", "over their sum"]
    table("A replication, logistic loss", header, cost())
    table("Peak RAM of the process", ["replications", "peak", "ratio"], peaks())


if __name__ == "__main__":
    study(int(sys.argv[1]), "rademacher")
    print(peak_bytes())
