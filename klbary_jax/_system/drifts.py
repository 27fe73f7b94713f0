"""Calling users' drifts: one at a time with its shape checked, or many as one."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import call_checked

# Experts that are few and small are written out, which fuses over paths. Others are mapped, which compiles once.
_FEW_EXPERTS, _FEW_LEAVES = 4, 20


def checked_drift(drift: Callable[..., Any], name: str, t: Any, x: Array, *memory: Array) -> Array:
    value = call_checked(drift, name, "(t, x)", t, x, *memory)
    if value.shape not in (x.shape, ()) and not value.size == x.size == 1:
        raise ValueError(f"`{name}` must return the shape of x0, {x.shape}, not {value.shape}.")
    return jnp.broadcast_to(value.reshape(-1).astype(x.dtype), (x.size,))


def are_few(drifts: Sequence[Callable[..., Any]]) -> bool:
    return len(drifts) == 1 or (len(drifts) <= _FEW_EXPERTS and len(jax.tree.leaves(drifts)) <= _FEW_LEAVES)


def stacked_drifts(drifts: Sequence[Callable[..., Any]], t: Any, x: Array) -> Array:
    """Each expert's, as a row. Those of one form differ only in their leaves, and may run as one."""
    forms: dict[Any, list[int]] = {}
    few = are_few(drifts)
    for k, (leaves, structure) in enumerate(map(jax.tree.flatten, drifts)):
        form = structure, *((jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        forms.setdefault(form if leaves and not few else k, []).append(k)

    def rows(members: list[int]) -> Array:
        one = lambda drift: checked_drift(drift, f"experts[{members[0]}]", t, x)
        if len(members) == 1:
            return one(drifts[members[0]])[None]
        return jax.vmap(one)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *(drifts[k] for k in members)))

    found, order = jnp.concatenate(list(map(rows, forms.values()))), np.argsort(sum(forms.values(), []))
    return found if np.all(np.diff(order) > 0) else found[order]


class OtherDrift(eqx.Module):
    """A drift to use in place of the experts' average."""

    fn: Callable[..., Any]
    remembers: bool = eqx.field(static=True, default=False)  # whether it takes the memory as a third argument
    expert: int | None = eqx.field(static=True, default=None)  # whose it is, with that expert's jumps
