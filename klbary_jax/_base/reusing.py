"""Results that are reused while their arguments hold the very same arrays.

A job builds a problem, solves it and samples it, and each of those assembles the same system from the same numbers.
JAX's arrays never change, so an array's identity stands for its numbers for as long as it is kept alive.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.core import Tracer

from .cache_keys import configuration
from .compiling import is_transforming
from .device_sizes import sizes

F = TypeVar("F", bound=Callable[..., Any])

_MOST_KEPT = 4  # results of one function


class _Call:
    """Arguments, which equal others if they have the same structure and the same arrays, under the same settings."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        self.args = args
        self.leaves, structure = jax.tree.flatten(args)
        self.key = structure, tuple(map(id, self.leaves)), configuration(), sizes()

    def __hash__(self) -> int:
        return hash(self.key[1])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self.key == other.key


@functools.cache
def _never_changes(kind: type) -> bool:
    return issubclass(kind, jax.Array) and not issubclass(kind, Tracer)


def reused(fn: F) -> F:
    """For a pure function of pytrees. Outside `jit`, `vmap` and `grad`, its last few results are given again."""

    @functools.lru_cache(maxsize=_MOST_KEPT)
    def evaluate(call: _Call) -> Any:
        return fn(*call.args)

    @functools.wraps(fn)
    def reusing(*args: Any) -> Any:
        if is_transforming() or not jax.sharding.get_abstract_mesh().empty:
            return fn(*args)
        call = _Call(args)
        if all(_never_changes(type(leaf)) for leaf in call.leaves):
            return evaluate(call)
        return fn(*args)

    return cast(F, reusing)
