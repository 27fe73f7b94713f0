"""Pytrees whose leaves may be traced."""

import contextlib
from typing import Any, TypeVar

import jax
import jax.core
import numpy as np
from jax.core import Tracer
from jax.extend.core import concrete_or_error

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def detached(tree: T) -> T:
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree)


def on_host(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Within this, work on `tree` is done at once if its numbers are known, even under a user's `jit`."""
    return contextlib.nullcontext() if is_traced(tree) else jax.core.eval_context()


def concrete(tree: T) -> T | None:
    """The numbers behind values that `grad` is tracing, or `None` where `jit` or `vmap` hides them."""
    if not is_traced(tree):
        return tree
    try:
        return jax.tree.map(lambda leaf: concrete_or_error(None, leaf), tree)
    except jax.errors.ConcretizationTypeError:
        return None


def with_stand_ins(tree: T) -> T:
    """The tree with its numbers, and with fixed random ones in place of those that `jit` or `vmap` hides."""
    generator = np.random.default_rng(0)

    def known(leaf: Any) -> Any:
        number = concrete(leaf)
        return generator.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype) if number is None else number

    return jax.tree.map(known, tree) if is_traced(tree) else tree


def replace(module: Any, /, **fields: Any) -> Any:
    """A copy with some fields changed, static ones too, without running `__init__`."""
    copy = object.__new__(type(module))
    values = vars(module) | fields
    vars(copy).update({name: values[name] for name in type(module).__dataclass_fields__ if name in values})
    return copy
