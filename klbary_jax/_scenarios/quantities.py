"""What each named belief is about, on sampled paths."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import call_checked, compiled_over_paths, concrete, replace
from .._beliefs import Belief, map_functions, memory_for, named_in_errors, placed, with_slots
from .._statistics import Memory, bridged, is_same, range_seen, too_far_apart
from .._system import Dynamics
from .._tracing import freeze
from .paths import Paths, carried_by, origin_of, time_index

_FEWEST_TIMES = 16  # from which a path's statistics and sums are taken
_BATCH = 1024  # paths

Found = tuple[tuple[Belief, ...], tuple[Array, ...], tuple[str, ...]]  # the beliefs, their quantities, and notes


def frozen_belief(belief: Belief, j: int, x: np.ndarray) -> Belief:
    t: Any = np.zeros((), x.dtype)
    return map_functions(belief, lambda fn, signature, given: freeze(fn, f"beliefs[{j}]", signature, *given(t, x)))


def quantity_of(belief: Belief, j: int, t: Array, x: Array, span: Array) -> Array:
    return call_checked(belief.quantity, f"beliefs[{j}]", belief.signature, t, x, span)


@compiled_over_paths
def _on_paths(
    beliefs: tuple[Belief, ...],
    ends: tuple[int, ...],
    slots: tuple[int | None, ...],
    model: Dynamics | None,
    ts: Array,
    xs: Array,
    kept: Any,
) -> tuple[Array, ...]:
    memory = memory_for(beliefs, xs.shape[2:])
    seen = range_seen(memory, xs) if None in slots else jnp.zeros(0)

    def one(path: tuple[Array, Any, Array]) -> tuple[Array, ...]:
        (xs, kept, number), found = path, []
        if memory.size:
            own = bridged(memory, model, seen, ts, xs, number) if None in slots else kept
            columns = [own[:, i] if slot is None else kept[:, slot] for i, slot in enumerate(slots)]
            xs = jnp.column_stack([xs.reshape(ts.size, -1), *columns])
        for j, (belief, end) in enumerate(zip(beliefs, ends, strict=True)):
            belief = replace(belief, shape=memory.shape) if memory.size else belief
            at = lambda t, x, j=j, belief=belief, end=end: quantity_of(belief, j, t, x, ts[end])
            if belief.running:
                rates = jax.vmap(at)(ts[: end + 1], xs[: end + 1]).astype(float)
                found.append(jnp.trapezoid(rates, ts[: end + 1], axis=0))
            else:
                found.append(at(ts[end], xs[end]))
        return tuple(found)

    return jax.lax.map(one, (xs, kept, jnp.arange(len(xs))), batch_size=_BATCH)


def on_paths(paths: Paths, beliefs: Sequence[Belief]) -> Found:
    if (ts := concrete(paths.ts)) is None:
        raise ValueError("Beliefs on `Paths` need their times, which jit and vmap hide. Pass the paths from outside.")
    ts, carried = np.asarray(ts), carried_by(paths)
    x = np.zeros(paths.xs.shape[2:], paths.xs.dtype)
    beliefs = [frozen_belief(each, j, x) for j, each in enumerate(placed(beliefs, ts[-1], paths.names, x.size))]
    if not (beliefs := with_slots(beliefs, x.size)):
        raise ValueError("`beliefs` is empty.")
    memory, known = memory_for(beliefs, paths.xs.shape[2:]), carried.statistics if carried else ()
    slots = tuple(
        next((i for i, other in enumerate(known) if is_same(each, other)), None) for each in memory.statistics
    )
    ends, notes, model = [], [], origin_of(paths) if None in slots else None
    variance = "each path's own recent variance" if model is None else "the model's volatility"
    for j, belief in enumerate(beliefs):
        with named_in_errors(j):
            ends.append(ts.size - 1 if belief.at is None else time_index(paths, belief.at))
            own = zip(belief.picks or (), belief.statistics, strict=True)
            missing = [each for pick, each in own if each and slots[pick - x.size] is None]
            if (belief.running or missing) and (ts[0] > 0 or ends[-1] < _FEWEST_TIMES):
                raise ValueError(
                    f"it needs the whole path, and {ends[-1] + 1} times from {ts[0]:g} on were saved. Leave out "
                    "`save_at`; or state a path statistic in the Problem too, so that its paths carry it."
                )
            extremes, upto = tuple(each for each in missing if each.extreme), np.s_[: ends[-1] + 1]
            if extremes and too_far_apart(Memory(extremes, x.shape), model, paths.ts[upto], paths.xs[:, upto]).any():
                raise ValueError(
                    f"the {ends[-1] + 1} saved times lie too far apart to tell an extreme between them. Save more "
                    "times; or state the path statistic in the Problem too, so that its paths carry it."
                )
        notes += [
            f"The {each.label} was not carried by the paths. Between the saved times it was drawn from a Brownian "
            f"bridge, with {variance}."
            for each in extremes
        ]
    return (
        beliefs,
        _on_paths(beliefs, tuple(ends), slots, model, paths.ts, paths.xs, paths.memory),
        tuple(dict.fromkeys(notes)),
    )
