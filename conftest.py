"""Settings for the tests and the doctests."""

import collections
import os
import pathlib
from collections.abc import Iterator

import jax
import matplotlib
import pytest

# Most tests are small and would spend their time compiling. The older code generator is three times
# quicker at that, and quicker still on one piece of code than on many. XLA refuses flags that it
# does not know, so these are asked for by version.
if jax.__version__.startswith("0.10."):
    _FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _FLAGS)
# Workers inherit this. OpenBLAS's threads spin while they wait, which stalls parallel workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
matplotlib.use("Agg")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--slow", action="store_true", help="also run the slow tier")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    cases: collections.Counter[str] = collections.Counter()
    for item in items:
        test = item.nodeid.partition("[")[0]
        cases[test] += 1
        quick = item.get_closest_marker("quick_cases")
        if quick is not None and cases[test] > quick.args[0]:
            item.add_marker(pytest.mark.slow)
    if config.getoption("--slow"):
        return
    config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
    items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True, scope="module")
def _released() -> Iterator[None]:
    """Drop compiled programs before they use up the memory maps that Linux allows a process."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _strict_ranks(request: pytest.FixtureRequest) -> Iterator[None]:
    """The quick tier forbids implicit rank promotion, as some users do."""
    with jax.numpy_rank_promotion("allow" if request.node.get_closest_marker("slow") else "raise"):
        yield


@pytest.fixture
def optimised() -> Iterator[None]:
    """Compile well, for tests that spend their time running."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
