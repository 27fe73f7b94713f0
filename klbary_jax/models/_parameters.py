"""Checking a model's parameters, and sharing them out among experts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import as_floats, concrete, require

Rule = tuple[Callable[[np.ndarray], Any], str]

ANY: Rule = np.isfinite, "be finite"
POSITIVE: Rule = (lambda value: value > 0), "be positive"
NOT_NEGATIVE: Rule = (lambda value: value >= 0), "not be negative"
CORRELATION: Rule = (lambda value: np.abs(value) <= 1), "lie between -1 and 1"


def checked(value: Any, name: str, rule: Rule) -> Array:
    array = as_floats(value, name)
    if (known := concrete(array)) is not None:
        require(known, rule[0], f"`{name}` must {rule[1]}.")
    return array


def shared(value: Any, name: str, rule: Rule) -> Array:
    """One number for all the experts."""
    array = checked(value, name, rule)
    if array.ndim:
        raise ValueError(f"`{name}` must be one number, since the experts share it, not shape {array.shape}.")
    return array


def by_expert(**parameters: tuple[Any, Rule]) -> list[tuple[Array, ...]]:
    """Each expert's drift parameters. One number serves them all."""
    arrays = {name: checked(value, name, rule) for name, (value, rule) in parameters.items()}
    count = max(array.size for array in arrays.values())
    for name, array in arrays.items():
        if array.ndim > 1 or array.size not in (1, count) or not array.size:
            raise ValueError(
                f"`{name}` must be one number, or one for each of {count or 'the'} experts, not shape {array.shape}."
            )
    with jax.ensure_compile_time_eval():
        return list(zip(*(jnp.broadcast_to(array, (count,)) for array in arrays.values()), strict=True))
