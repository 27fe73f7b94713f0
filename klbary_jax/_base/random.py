"""JAX's default random numbers, bit for bit, at a third of their cost on a CPU.

There JAX runs the rounds of the Threefry-2x32 hash (Salmon et al., 2011) as a loop, with a pass over memory for each.
Written out, they fuse into one pass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32

from .devices import on_cpu

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _bits(key: UInt32[Array, "2"], width: int, shape: Any) -> Array:
    """Each entry hashes its own position."""
    if width != 32 or math.prod(shape) >= 2**32:
        return threefry_prng_impl.random_bits(key, width, shape)
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = jnp.broadcast_to(words[0], shape), jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    second += words[1]
    for number in range(1, 6):
        for turn in _ROTATIONS[(number - 1) % 2]:
            first += second
            second = ((second << np.uint32(turn)) | (second >> np.uint32(32 - turn))) ^ first
        first, second = first + words[number % 3], second + (words[(number + 1) % 3] + np.uint32(number))
    return first ^ second


_UNROLLED = define_prng_impl(
    key_shape=(2,),
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    random_bits=_bits,
    fold_in=threefry_prng_impl.fold_in,
    name="unrolled_threefry2x32",
    tag="ufry",
)


def for_many_draws(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that gives the same numbers sooner, for use within one compiled program."""
    usual = jr.key_impl(key) == "threefry2x32" and jax.config.values.get("jax_threefry_partitionable", True)
    return jr.wrap_key_data(jr.key_data(key), impl=_UNROLLED) if usual and on_cpu() else key
