"""Turning what users pass into arrays, with errors that name the argument."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .devices import on_device
from .trees import is_traced


def as_floats(value: Any, name: str, *, infinite: bool = False) -> Array:
    """An array of JAX's default float type, checked to be finite where it is concrete.

    It stays concrete inside a user's `jit`, so that it can still be checked.
    """
    floats = as_host_floats(value, name, infinite=infinite)
    return on_device(floats) if isinstance(floats, np.ndarray) else floats


def as_host_floats(value: Any, name: str, *, infinite: bool = False) -> Any:
    """Like `as_floats`, but a new NumPy array unless the value is traced."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them or drop them first.")
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        with np.errstate(over="ignore"):
            array = given.astype(dtype, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a real number or an array of them, not {value!r:.80}.") from None
    if np.isnan(array).any() if infinite else not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite in {dtype}, but it holds NaN or infinity.")
    return array


def require(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError(message)` if a concrete value fails the test; traced values pass."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{message} Got {np.array2string(np.asarray(value), threshold=8).rstrip('.')}.")


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if count < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return count


def as_key(key: Any) -> Array:
    if eqx.is_array(key):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise ValueError(f"`key` must be one JAX random key, such as jax.random.key(0), not {key!r}.")
