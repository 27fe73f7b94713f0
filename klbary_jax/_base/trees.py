"""Pytrees whose leaves may be traced."""

from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer
from jax.extend.core import concrete_or_error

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


def replace(module: Any, /, **fields: Any) -> Any:
    """A copy with some fields changed, static ones too, without running `__init__`."""
    copy = object.__new__(type(module))
    for name in module.__dataclass_fields__:
        if name in fields or name in vars(module):
            object.__setattr__(copy, name, fields[name] if name in fields else getattr(module, name))
    return copy
