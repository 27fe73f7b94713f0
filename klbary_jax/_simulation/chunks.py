"""Cutting many paths into chunks, and running the chunks in groups.

Each chunk draws its noise from a key of its own, and the chunks are the same on every device. A device only chooses how
many of them run side by side, as a group. So one key draws the same paths everywhere, up to rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.sharding import Mesh
from jaxtyping import Array

from .._base import sizes

# A change to these two changes the paths that a key draws.
_CHUNKS = 10_000, 5_000, 2_500, 1_250
_CHUNK_FLOATS = 2**15

# A generous count of the floats that one path's step holds: for each coordinate, and for each entry of a volatility.
_FLOATS_PER_COORDINATE = 512
_FLOATS_PER_ENTRY = 8


def chunking(num_paths: int, d: int, mesh: Mesh | None) -> tuple[int, int]:
    """How many chunks of paths, and how many paths in each, so that one step of a chunk fits a processor's cache."""
    # Round numbers of paths then come in chunks of one size, and share compiled code.
    largest = next((size for size in _CHUNKS if size * d <= _CHUNK_FLOATS), _CHUNKS[-1])
    count = math.ceil(num_paths / largest)
    # A multiple of 8 divides among the usual meshes, which then see the noise that one device does.
    multiple = 8 if mesh is None or 8 % mesh.size == 0 else mesh.size
    return count, math.ceil(num_paths / (count * multiple)) * multiple


def group_size(count: int, size: int, d: int, kept_times: int = 0) -> int:
    """How many of `count` chunks of `size` paths run side by side, if each path keeps its state at so many times."""
    device = sizes()
    # The kept states are held twice while they are put in order.
    path_floats = d * (_FLOATS_PER_COORDINATE + _FLOATS_PER_ENTRY * d + 2 * kept_times)
    that_fit = device.step_bytes // (size * path_floats * jnp.result_type(float).itemsize)
    that_fill = device.step_floats // (size * d)
    most = max(min(that_fit, that_fill), 1)
    # The groups are equal, so that the last has few chunks to spare.
    return math.ceil(count / math.ceil(count / most))


def in_chunks(
    run: Callable[[Array, int], Any], key: Array, num_paths: int, d: int, mesh: Mesh | None, kept_times: int = 0
) -> Any:
    """Call `run(key, size)` for each chunk, and join the results along their first axis."""
    count, size = chunking(num_paths, d, mesh)
    group = group_size(count, size, d, kept_times)
    # Spare chunks fill the last group, since a smaller one would be compiled apart.
    count = group * math.ceil(count / group)

    def run_chunk(number: Array) -> Any:
        return run(jr.fold_in(key, number), size)

    def joined(part: Array) -> Array:
        return part.reshape(count * size, *part.shape[2:])[:num_paths]

    parts = jax.lax.map(run_chunk, jnp.arange(count), batch_size=group if group > 1 else None)
    return jax.tree.map(joined, parts)
