"""Keeping tracers out of caches.

JAX keys its cache of compiled programs by the structure of the arguments, which for us includes the
user's functions. One that was made under a transformation, such as `optax.adam(rate)` for a mapped
rate, holds a tracer. A cache would keep that alive, and could never be asked for it again.
"""

import functools
import types
from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import jax

Compiled = TypeVar("Compiled", bound=Callable[..., object])
CompilerOptions = dict[str, bool | int | str]

_MOST_OBJECTS = 2000  # A closure may hold a whole data set, which is not worth searching.


def _parts(holder: object) -> Iterable[object]:
    """What an object refers to, short of modules, classes and global variables."""
    if isinstance(holder, types.FunctionType):
        return (holder.__closure__, holder.__defaults__, holder.__kwdefaults__)
    if isinstance(holder, types.CellType):
        try:
            return (holder.cell_contents,)
        except ValueError:  # The variable has no value yet.
            return ()
    if isinstance(holder, types.MethodType):
        return (holder.__func__, holder.__self__)
    if isinstance(holder, functools.partial):
        return (holder.func, holder.args, holder.keywords)
    if isinstance(holder, tuple | list | dict) and len(holder) < _MOST_OBJECTS:
        return holder.values() if isinstance(holder, dict) else holder
    if isinstance(holder, type | types.ModuleType | jax.Array):
        return ()
    return getattr(holder, "__dict__", {}).values()


def holds_tracer(*holders: object) -> bool:
    """Whether any of these functions or containers refers to a tracer."""
    queue = list(holders)
    seen = set()
    for holder in queue:
        if isinstance(holder, jax.core.Tracer):
            return True
        if id(holder) not in seen and len(queue) < _MOST_OBJECTS:
            seen.add(id(holder))
            queue.extend(_parts(holder))
    return False


def _static_parts(structure: jax.tree_util.PyTreeDef) -> list[object]:
    node = structure.node_data()
    found = [] if node is None else [node[1]]
    for child in structure.children():
        found.extend(_static_parts(child))
    return found


def jit(
    function: Compiled,
    static_argnums: tuple[int, ...] = (),
    compiler_options: CompilerOptions | None = None,
    holder: int = 0,
) -> Compiled:
    """`jax.jit` for positional arguments, which caches no call with a tracer in a user's function.

    `holder` is the place of the argument that holds those functions.
    """
    cached = jax.jit(function, static_argnums=static_argnums, compiler_options=compiler_options)

    def uncached(*arguments: object) -> object:
        """JAX sees only bare leaves, and a function that dies with this call."""
        arrays = {i: value for i, value in enumerate(arguments) if i not in static_argnums}
        leaves, structure = jax.tree.flatten(arrays)
        result_structures = []

        def of_leaves(leaves: list[jax.Array]) -> list[jax.Array]:
            arrays = jax.tree.unflatten(structure, leaves)
            result = function(*(arrays.get(i, value) for i, value in enumerate(arguments)))
            result_leaves, result_structure = jax.tree.flatten(result)
            result_structures.append(result_structure)
            return result_leaves

        result_leaves = jax.jit(of_leaves)(leaves)
        return jax.tree.unflatten(result_structures[-1], result_leaves)

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        if holds_tracer(*_static_parts(jax.tree.structure(arguments[holder]))):
            return uncached(*arguments)
        return cached(*arguments)

    return cast(Compiled, call)
