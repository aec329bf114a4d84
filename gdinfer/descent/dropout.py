"""The warning for a head that draws its dropout masks from a key of its own."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from gdinfer._functions import failure, is_constant, take
from gdinfer._keys import is_key
from gdinfer._reporting import warn
from gdinfer._types import PyTree
from gdinfer.descent.description import Descent, altered
from gdinfer.descent.head import Buffer
from gdinfer.descent.inputs import Data
from gdinfer.descent.rows import row_losses


def warn_of_fixed_masks(descent: Descent, data: Data) -> None:
    """Warn if the loss uses a random key of the head, which is the same at every call."""
    layout = descent.head_layout
    if layout is None:
        return
    keys = {
        place: constant.array
        for place, constant in enumerate(layout.constants)
        if isinstance(constant, Buffer) and is_key(constant.array)
    }
    if not keys:
        return

    def first_loss(keys: dict[int, Array]) -> Array:
        constants = tuple(
            Buffer(keys[place]) if place in keys else constant
            for place, constant in enumerate(layout.constants)
        )
        varied = altered(
            descent,
            head_layout=dataclasses.replace(layout, constants=constants),
            loss=take(descent.loss, slice(1)),
        )
        prediction = jnp.zeros((1, *descent.prediction_shape), data.A.dtype)
        target: PyTree = jax.tree.map(lambda column: column[:1], data.y)
        return row_losses(varied, prediction, target, descent.head_values, 0)

    # If the loss fails, the run itself will say why.
    if failure(first_loss, keys) is None and not is_constant(first_loss, keys):
        warn(
            "The loss uses a random key that the head holds, as a dropout layer does in training "
            "mode. That key never advances, so every row and step gets the same mask. Switch "
            "dropout off with module.eval(), or give the layer a key that the loss makes from "
            "`step` and from a row number in y."
        )
