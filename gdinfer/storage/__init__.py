"""Saving and loading results and states, with no pickle."""

from typing import Any

from gdinfer import _archive
from gdinfer._arguments import traced
from gdinfer._files import FilePath
from gdinfer._types import PyTree
from gdinfer.storage.axes import disagreement
from gdinfer.storage.heads import with_head
from gdinfer.storage.migrations import in_present_layout, with_derived_fields
from gdinfer.storage.schema import RESULTS
from gdinfer.storage.trees import Arrays, decode, encode

__all__ = ["load", "save"]


def save(result: object, file: FilePath) -> None:
    """Write a result to `file`, under exactly that name, as a versioned and compressed `.npz`.

    The write is atomic: if it fails, an earlier file of that name is left as it was.

    Args:
        result: A `Path`, `Theory`, `Study`, `State`, `Record`, `Intervals`, `RiskInterval`,
            `SignalStrength`, `CrossValidation`, `Comparison` or `DesignCheck`, or a batch of one
            from `jax.vmap`.
        file: Where to write.
    """
    kind = type(result).__name__
    if type(result) not in RESULTS:
        raise TypeError(
            "save(result, file) takes a result such as a State, Path, Theory or Study first, "
            f"not {kind}."
        )
    if traced(result):
        raise TypeError("A traced result cannot be saved. Return it from jit or vmap first.")
    problem = disagreement(result)
    if problem:
        raise ValueError(f"This {kind} could not be loaded again: {problem}. Save it uncut.")
    arrays: Arrays = {}
    description = encode(result, "", arrays)
    _archive.write(file, {"result": description}, arrays)


def load(file: FilePath, *, head: PyTree = None) -> Any:
    """Read what `save` wrote, in any version.

    Arrays come back as NumPy, in the precision that they were saved in.

    Args:
        file: What to read.
        head: The `head` of the result's `Descent`, as a pattern for its class and for all in it
            that is not trained, which a file does not keep. Without it a head comes back as plain
            containers of its trained arrays. A `State` needs none to go on.
    """
    header, arrays = _archive.read(file)
    if "settings" in header:
        raise ValueError(
            f"{file} is a checkpoint. Pass its folder to replicate(..., checkpoint=) to resume."
        )
    version = header["version"]
    try:
        result = decode(in_present_layout(header["result"], arrays, version), arrays)
        problem = disagreement(result) if type(result) in RESULTS else "it holds no result"
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _archive.damaged(file, error) from None
    if problem:
        raise _archive.damaged(file, problem)
    result = with_derived_fields(result, version)
    return result if head is None else with_head(result, head)
