"""Turning what users pass into arrays and pytrees, with errors that name the argument."""

import contextlib
import dataclasses
import inspect
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import concrete_or_error
from jaxtyping import Array

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def detached(tree: T) -> T:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def concrete(tree: T) -> T | None:
    """The numbers behind values that `grad` is tracing, or `None` where `jit` or `vmap` hides them."""
    try:
        return jax.tree.map(lambda leaf: concrete_or_error(None, leaf), tree)
    except jax.errors.ConcretizationTypeError:
        return None


def as_floats(value: Any, name: str, *, infinite: bool = False) -> Array:
    """An array of JAX's default float type, checked to be finite where it is concrete."""
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    if np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them or drop them first.")
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        with np.errstate(over="ignore"):
            array = given.astype(dtype, copy=False)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be a real number or an array of them, not {value!r:.80}.") from None
    if np.any(np.isnan(array)) if infinite else not np.all(np.isfinite(array)):
        raise ValueError(f"`{name}` must be finite in {dtype}, but it holds NaN or infinity.")
    # Stays concrete inside a user's jit, so that it can still be checked.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)


def require(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise `ValueError(message)` if a concrete value fails the test; traced values pass."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{message} Got {np.array2string(np.asarray(value), threshold=8)}.")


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


def require_memory(num_floats: float, what: str, remedy: str) -> None:
    """Refuse at once what would not fit in half of the memory."""
    devices = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    limit = (sum(devices) or host) * jax.process_count() / 2
    size = num_floats * jnp.result_type(float).itemsize
    if size > limit:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB of memory; the limit here is {limit / 1e9:,.1f} GB. {remedy}"
        )


def outer_variables(fn: Any) -> dict[str, Any]:
    """The variables that a plain function reads from the scopes around it, modules aside."""
    found = {name: fn.__globals__[name] for name in fn.__code__.co_names if name in fn.__globals__}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


@dataclasses.dataclass(frozen=True)
class _Seen:
    values: dict[str, Any] = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Seen, ({},)


class Function(eqx.Module):
    """A callable whose only leaves are arrays, so that plain `jax.jit` and `jax.vmap` accept it."""

    arrays: list[Any]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    seen: _Seen = eqx.field(static=True)  # its outer variables when it was given, to notice a loop's

    @property
    def plain(self) -> Any:
        """The function, if it is a plain one."""
        return self.rest[0] if len(self.rest) == 1 and inspect.isfunction(self.rest[0]) else None

    def __call__(self, *args: Any) -> Any:
        leaves = [other if array is None else array for array, other in zip(self.arrays, self.rest, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)(*args)


def as_function(fn: Any, name: str) -> Callable[..., Any]:
    if not callable(fn):
        raise ValueError(f"`{name}` must be a function, not {fn!r:.80}.")
    leaves, structure = jax.tree.flatten(fn)
    if all(eqx.is_array(leaf) for leaf in leaves):
        return fn
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return Function(arrays, rest, structure, _Seen(outer_variables(fn) if inspect.isfunction(fn) else {}))


@contextlib.contextmanager
def explained(name: str, signature: str) -> Iterator[None]:
    """Explain the usual mistakes in a user's function that is traced within."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"`{name}` cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
            "jnp.where in place of a Python `if`, and (a < x) & (x < b) in place of a < x < b."
        ) from error
    except (TypeError, IndexError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a jax.numpy function of {signature}, with each state shaped like x0. It raised: {error}"
        ) from error


def call_checked(fn: Callable[..., Any], name: str, signature: str, *args: Any) -> Array:
    with explained(name, signature):
        return jnp.asarray(fn(*args))
