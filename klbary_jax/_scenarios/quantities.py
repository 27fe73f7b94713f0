"""What each named belief is about, on sampled paths."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import call_checked, compiled_over_paths, concrete, leading, padded, replace, room_for
from .._beliefs import Belief, map_functions, memory_for, named_in_errors, placed, with_slots
from .._statistics import Memory, bridged, is_same, range_seen, too_far_apart
from .._system import Dynamics
from .._tracing import freeze
from .paths import Paths, axis_of, carried_by, origin_of, time_index

_FEWEST_TIMES = 16  # from which a path's statistics and sums are taken
_BATCH = 1024  # paths

Found = tuple[tuple[Belief, ...], tuple[Array, ...], tuple[str, ...]]  # the beliefs, their quantities, and notes


def frozen_belief(belief: Belief, j: int, x: np.ndarray) -> Belief:
    t: Any = np.zeros((), x.dtype)
    return map_functions(belief, lambda fn, signature, given: freeze(fn, f"beliefs[{j}]", signature, *given(t, x)))


def quantity_of(belief: Belief, j: int, t: Array, x: Array, span: Array) -> Array:
    return call_checked(belief.quantity, f"beliefs[{j}]", belief.signature, t, x, span)


def _until(belief: Belief, j: int, ts: Array, xs: Array, end: Array) -> Array:
    """Its quantity on one path, for the date at this index."""
    at = lambda t, x: quantity_of(belief, j, t, x, ts[end])
    if not belief.running:
        return at(ts[end], xs[end])
    # Both ends of a step are read at its middle time, since a function may switch on a saved time.
    middles = (ts[:-1] + ts[1:]) / 2
    rates = (jax.vmap(at)(middles, xs[:-1]).astype(float) + jax.vmap(at)(middles, xs[1:]).astype(float)) / 2
    is_before = jnp.arange(middles.size)[:, None] < end
    return jnp.sum(jnp.where(is_before, rates * jnp.diff(ts)[:, None], 0), axis=0)


@compiled_over_paths
def _on_paths(
    beliefs: tuple[Belief, ...],
    ends: tuple[tuple[int, ...], ...],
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
        for j, (belief, end) in enumerate(zip(beliefs, map(np.asarray, ends), strict=True)):
            belief = replace(belief, shape=memory.shape) if memory.size else belief
            by_date = jax.vmap(functools.partial(_until, belief, j, ts[: end.max() + 1], xs[: end.max() + 1]))(
                jnp.asarray(end)
            )
            found.append(belief.gathered(by_date))
        return tuple(found)

    return jax.lax.map(one, (xs, kept, jnp.arange(len(xs))), batch_size=_BATCH)


def _are_too_sparse(paths: Paths, times: int, extremes: Memory, model: Dynamics | None) -> bool:
    """Whether so many first times lie too far apart to tell these extremes between them."""
    xs = leading(paths.xs, len(paths.xs), times)
    return bool(too_far_apart(extremes, model, leading(paths.ts, times), xs).any())


def on_paths(paths: Paths, beliefs: Sequence[Belief]) -> Found:
    if (ts := concrete(paths.ts)) is None:
        raise ValueError("Beliefs on `Paths` need their times, which jit and vmap hide. Pass the paths from outside.")
    ts, carried = np.asarray(ts), carried_by(paths)
    x = np.zeros(paths.xs.shape[2:], paths.xs.dtype)
    beliefs = placed(beliefs, ts[-1], paths.names, x.size, axis_of(paths))
    beliefs = [frozen_belief(each, j, x) for j, each in enumerate(beliefs)]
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
            ends.append(tuple(ts.size - 1 if date is None else time_index(paths, date) for date in belief.dates))
            own = zip(belief.picks or (), belief.statistics, strict=True)
            missing = [each for pick, each in own if each and slots[pick - x.size] is None]
            for until in (each.until for each in missing if each.until is not None and each.until < np.inf):
                time_index(paths, until)
            whole, end = belief.running or any(each.until is None for each in missing), min(ends[-1])
            if whole and (ts[0] > 0 or end < _FEWEST_TIMES):
                raise ValueError(
                    f"it needs the whole path, and {end + 1} times from {ts[0]:g} on were saved. Leave out "
                    "`save_at`; or state a path statistic in the Problem too, so that its paths carry it."
                )
            extremes = tuple(each for each in missing if each.extreme)
            if extremes and _are_too_sparse(paths, max(ends[-1]) + 1, Memory(extremes, x.shape), model):
                raise ValueError(
                    f"the {max(ends[-1]) + 1} saved times lie too far apart to tell an extreme between them. Save more "
                    "times; or state the path statistic in the Problem too, so that its paths carry it."
                )
        notes += [
            f"The {each.label} was not carried by the paths. Between the saved times it was drawn from a Brownian "
            f"bridge, with {variance}."
            for each in extremes
        ]
    size = room_for(paths.xs)
    kept = None if paths.memory is None else padded(paths.memory, size)
    found = _on_paths(beliefs, tuple(ends), slots, model, paths.ts, padded(paths.xs, size), kept)
    return beliefs, tuple(leading(each, len(paths.xs)) for each in found), tuple(dict.fromkeys(notes))
