"""Checking a model's parameters, and sharing them out among experts."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._base import as_floats, as_host_floats, concrete, require

Rule = tuple[Callable[[np.ndarray], Any], str]

ANY: Rule = np.isfinite, "be finite"
POSITIVE: Rule = (lambda value: value > 0), "be positive"
NOT_NEGATIVE: Rule = (lambda value: value >= 0), "not be negative"
CORRELATION: Rule = (lambda value: np.abs(value) <= 1), "lie between -1 and 1"


def checked(value: Any, name: str, rule: Rule) -> Any:
    """Floats that obey the rule. They are NumPy's unless they are traced, so that working on them compiles nothing."""
    array = as_host_floats(value, name)
    known = concrete(array)
    if known is not None:
        require(known, rule[0], f"`{name}` must {rule[1]}.")
    return array


def shared(value: Any, name: str, rule: Rule) -> Array:
    """One number for all the experts."""
    array = checked(value, name, rule)
    if array.ndim:
        raise ValueError(f"`{name}` must be one number, since the experts share it, not shape {array.shape}.")
    return as_floats(array, name)


def by_expert(**parameters: tuple[Any, Rule]) -> list[tuple[Array, ...]]:
    """Each expert's drift parameters. One number serves them all."""
    arrays = {name: checked(value, name, rule) for name, (value, rule) in parameters.items()}
    count = max(array.size for array in arrays.values())
    for name, array in arrays.items():
        if array.ndim > 1 or array.size not in (1, count) or not array.size:
            raise ValueError(
                f"`{name}` must be one number, or one for each of {count or 'the'} experts, not shape {array.shape}."
            )
    columns = [_for_each(array, count, name) for name, array in arrays.items()]
    return list(zip(*columns, strict=True))


def _for_each(array: Any, count: int, name: str) -> list[Array]:
    entries = [as_floats(entry, name) for entry in array.reshape(-1)]
    return entries * (count // len(entries))
