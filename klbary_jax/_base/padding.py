"""Arrays padded to a ladder of few sizes, so that a new number of rows, paths or dates rarely compiles anything.

XLA compiles a program for each shape, and so does each JAX operation outside one, even a slice. On a CPU, arrays are
therefore padded and cut in NumPy, which shares their memory.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .compiling import is_transforming
from .devices import is_in_host_memory, on_device

_SMALL_SIZES = 0, 1, 2, 4, 8, 12, 16, 24, 32, 40, 50, 60, 70, 80
_SIZES_IN_A_DECADE = 100, 125, 150, 175, 200, 250, 300, 350, 400, 500, 600, 700, 800


def padded_size(count: int) -> int:
    """The least size on the ladder that holds `count`. From 32 on it is at most a quarter larger."""
    for size in _SMALL_SIZES:
        if count <= size:
            return size
    scale = 1
    while count > scale * _SIZES_IN_A_DECADE[-1]:
        scale *= 10
    return min(scale * size for size in _SIZES_IN_A_DECADE if count <= scale * size)


def room_for(rows: Any) -> int:
    """The length to pad these rows to. It is their own where padding would compile, or is compiled, anyway."""
    if is_transforming() or not is_in_host_memory(rows):
        return len(rows)
    return padded_size(len(rows))


def padded(array: Any, size: int, fill: float | None = None) -> Any:
    """The array with its first axis lengthened to `size`, by `fill` or else by copies of its last entry."""
    missing = size - len(array)
    if missing == 0:
        return array
    if not is_in_host_memory(array):
        filler = array[-1] if fill is None else jnp.asarray(fill, array.dtype)
        return jnp.concatenate([array, jnp.broadcast_to(filler, (missing, *array.shape[1:]))])
    given = np.asarray(array)
    longer = np.empty((size, *given.shape[1:]), given.dtype)
    longer[: len(given)] = given
    longer[len(given) :] = given[-1] if fill is None else fill
    return longer


def indexed(array: Any, index: Any) -> Any:
    """`array[index]`, which on a CPU compiles nothing. The index is an array, a slice, or a tuple of fixed ones."""
    is_known = isinstance(index, slice | tuple) or is_in_host_memory(index)
    if isinstance(array, np.ndarray) or not (is_known and is_in_host_memory(array)):
        return array[index]
    return on_device(np.asarray(array)[index])


def leading(array: Any, *counts: int) -> Any:
    """The array with its first axes cut down to these counts. On a CPU, a cut of the first axis copies nothing."""
    if array.shape[: len(counts)] == counts:
        return array
    return indexed(array, tuple(slice(count) for count in counts))


def over_rows(fn: Callable[[Any], Any], rows: Any) -> Any:
    """`fn` of all the rows at once, for a function that gives one result for each. It is called on padded rows."""
    return leading(fn(padded(rows, room_for(rows))), len(rows))
