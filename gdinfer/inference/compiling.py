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


def compiled(*static: int, donated: tuple[int, ...] = ()) -> Callable[[Compiled], Compiled]:
    """Compile a function of (descent, data, ...) in A's dtype, at full precision, on any mesh.

    The result takes its arguments by position.

    Args:
        static: The places of the arguments that fix shapes.
        donated: The places of those whose buffers may be reused.
    """

    def decorate(function: Compiled) -> Compiled:
        @functools.partial(jit, static_argnums=static, donate_argnums=donated)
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
