"""Compiling a function of a descent and its data."""

import functools
import os
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from gdinfer._arguments import cast_floats
from gdinfer._caching import Compiled, CompilerOptions, jit
from gdinfer._devices import with_automatic_sharding
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data

_MOST_MODULES = 32  # XLA's default


def _quick_options(double: bool) -> CompilerOptions | None:
    """What shortens the compilation of our many small kernels on a CPU. Other devices ignore it.

    XLA refuses options that it does not know, so these are asked for only of the release that has
    them. Any that the user has set in `XLA_FLAGS` are left to the user.

    Args:
        double: Whether the data are in float64.
    """
    if not jax.__version__.startswith("0.10."):
        return None
    options: CompilerOptions = {
        "xla_cpu_use_fusion_emitters": False,
        # Each module has a fixed cost, so more of them than can be compiled at once only add to it.
        "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), _MOST_MODULES),
    }
    if double:
        # This pass makes several kernels of each sum. A long sum in float32 needs it for accuracy.
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    chosen = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in chosen}


def compiled(*static: int, eager: bool = False) -> Callable[[Compiled], Compiled]:
    """Compile a function of (descent, data, ...) in A's dtype, at full precision, on any mesh.

    The result takes its arguments by position.

    Args:
        static: The places of the arguments that fix shapes.
        eager: Whether it is never called under `jit`, and so may choose the compiler's options.
    """

    def decorate(function: Compiled) -> Compiled:
        @functools.wraps(function)
        def inner(descent: Descent, data: Data, *others: object) -> object:
            with jax.default_matmul_precision("highest"):
                return function(cast_floats(descent, data.A.dtype), data, *others)

        @functools.cache
        def jitted(double: bool) -> Callable[..., object]:
            return jit(inner, static, _quick_options(double) if eager else None)

        def outer(descent: Descent, data: Data, *others: object) -> object:
            arguments = (descent, data, *others)
            program = jitted(data.A.dtype == np.float64)

            def call(arrays: dict[int, Any]) -> object:
                return program(*(arrays.get(i, argument) for i, argument in enumerate(arguments)))

            arrays = {i: argument for i, argument in enumerate(arguments) if i not in static}
            return with_automatic_sharding(call, arrays)

        return cast(Compiled, outer)

    return decorate
