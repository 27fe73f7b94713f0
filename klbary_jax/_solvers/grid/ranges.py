"""What a grid's tables show: coefficients that are not finite, and targets that lie out of reach."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import Status
from ..._beliefs import Bounds
from ..._problem import Problem, constraints, has_extremes, is_degenerate, memory_of
from ..reach import beyond_box, separates
from . import tuning
from .domain import Domain
from .tables import Tables


def check_tables(problem: Problem, tables: Tables) -> Status:
    times = constraints.dates(problem)[:, None] - tables.remaining[:, 1:]
    running = np.flatnonzero(constraints.layout(problem).running)
    broken = lambda a, keep: jnp.any(~jnp.isfinite(a), axis=tuple(range(keep, a.ndim)))
    status = Status.fine(constraints.count(problem))
    for name, bad in (
        ("nonfinite_drift", broken(tables.stencils.up, 2)),
        ("singular_diffusion", broken(tables.stencils.varsigma, 2)),
    ):
        status = status.flag(name, bad, time=jnp.maximum(jnp.min(jnp.where(bad, times, jnp.inf)), 0))
    rows = (
        jnp.any(broken(tables.dated, 2), axis=0)
        .at[running]
        .set(jnp.any(broken(tables.stencils.running, 3), axis=(0, 1)))
    )
    status = status.flag("nonfinite_belief", rows, rows)
    return status if tables.records is None else status.flag("inaccurate", ~tables.records.sound)


def _extreme(tables: Tables, reduce: Callable[..., Array], values: Array, inner: bool, pieces: bool = False) -> Array:
    """Over the cells of a table with one axis before them, or over the `inner` ones; and over their `pieces` too."""
    d, points = tables.origin.size, tables.pieces.shape[-1]
    places, margin = np.moveaxis(np.indices((points,) * d), 0, -1), inner * points // tuning.OUTER_BAND
    below, above = (places >= margin) | tables.at_walls[0], (places < points - margin) | tables.at_walls[1]
    window: dict[str, Any] = {"where": jnp.all(below & above, axis=-1)}
    axes = tuple(range(-d - (tables.records is not None) - pieces, 0))
    return reduce(values, axis=axes, initial=jnp.inf if reduce is jnp.min else -jnp.inf, **window)


def check_reach(
    problem: Problem, domain: Domain, tables: Tables, status: Status, bounds: Bounds
) -> tuple[Status, Float[Array, " beliefs"]]:
    """Compare the targets with the range that each quantity takes in the box, and give that range's width."""
    rows, memory = constraints.layout(problem), memory_of(problem)
    own = tables.dated[np.asarray(rows.segment, int), np.arange(len(rows.segment))]

    def extreme(reduce: Callable[..., Array], inner: bool = False) -> Array:
        over_time = jnp.sum(_extreme(tables, reduce, tables.stencils.running, inner), axis=(0, 1))
        return _extreme(tables, reduce, own, inner, True).at[np.flatnonzero(rows.running)].set(over_time)

    def state(place: Array) -> Array:
        x = domain.state(problem.horizon, place)
        if memory is None or not has_extremes(problem):
            return x
        return jnp.append(x, memory.passed(memory.split(problem.x0)[1], x.reshape(memory.shape)))

    least, most = extreme(jnp.min), extreme(jnp.max)
    # A quantity that still grows at the walls could meet its target in a larger box.
    rises = most - extreme(jnp.max, True) > tuning.STILL_GROWING * (most - least)
    falls = extreme(jnp.min, True) - least > tuning.STILL_GROWING * (most - least)
    beyond = (rises & (bounds.lower >= most)) | (falls & (bounds.upper <= least))
    beyond &= (bounds.uncertainty == 0) & (bounds.certain == 0)
    if has_extremes(problem) or not is_degenerate(problem):
        beyond |= beyond_box(problem, state, tables.origin.size, bounds, least, most)
    # Constants are left to the search, which allows for their rounding.
    varies = most - least > tuning.CONSTANT * jnp.abs(most)
    widest = jnp.where(varies, 0, jnp.finfo(own.dtype).max / 2)
    status = constraints.check_range(status.flag("inaccurate", beyond, beyond), bounds, least - widest, most + widest)
    return status, jnp.where(varies, most - least, 0)


def proves_infeasible(tables: Tables, running: tuple[bool, ...], bounds: Bounds, eta: Array) -> Bool[Array, ""]:
    """Whether multipliers that ran off point away from all that the box's paths could give."""
    eta = jnp.where(bounds.certain == 0, eta, 0)
    dated = jnp.einsum("b,sb...->s...", eta, tables.dated)
    rates = jnp.einsum("b,stb...->st...", eta[np.flatnonzero(running)], tables.stencils.running)
    lowest = lambda inner: (
        jnp.sum(_extreme(tables, jnp.min, dated, inner, True)) + jnp.sum(_extreme(tables, jnp.min, rates, inner))
    )
    return separates(eta, bounds, lowest(False), lowest(True))
