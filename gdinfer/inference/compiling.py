"""Compiling a function of a descent and its data."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax

from gdinfer._arguments import cast_floats
from gdinfer._caching import Compiled, jit
from gdinfer._devices import with_automatic_sharding
from gdinfer.descent.description import Descent
from gdinfer.descent.inputs import Data

# On a CPU, XLA's older code generator takes a third less time over our many small kernels. XLA
# refuses options that it does not know, so this is asked for only of the release that has it.
_QUICK_COMPILER = None
if jax.__version__.startswith("0.10."):
    _QUICK_COMPILER = {"xla_cpu_use_fusion_emitters": False}


def compiled(*static: int, eager: bool = False) -> Callable[[Compiled], Compiled]:
    """Compile a function of (descent, data, ...) in A's dtype, at full precision, on any mesh.

    The result takes its arguments by position.

    Args:
        static: The places of the arguments that fix shapes.
        eager: Whether it is never called under `jit`, and so may choose the compiler's options.
    """

    def decorate(function: Compiled) -> Compiled:
        @functools.partial(
            jit, static_argnums=static, compiler_options=_QUICK_COMPILER if eager else None
        )
        @functools.wraps(function)
        def inner(descent: Descent, data: Data, *others: object) -> object:
            with jax.default_matmul_precision("highest"):
                return function(cast_floats(descent, data.A.dtype), data, *others)

        def outer(*arguments: object) -> object:
            def call(arrays: dict[int, Any]) -> object:
                return inner(*(arrays.get(i, argument) for i, argument in enumerate(arguments)))

            arrays = {i: argument for i, argument in enumerate(arguments) if i not in static}
            return with_automatic_sharding(call, arrays)

        return cast(Compiled, outer)

    return decorate
