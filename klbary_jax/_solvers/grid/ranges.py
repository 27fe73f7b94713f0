"""What a grid's tables show: coefficients that are not finite, and targets that lie out of reach."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import Status, compiled
from ..._beliefs import Bounds, check_range
from ..._system import Rows, System
from ..reach import beyond_box, separates
from . import tuning
from .domain import Domain
from .tables import Costs, Lattice, Stencil, Tables


def _check_finite(system: System, lattice: Lattice, stencils: Stencil, costs: Costs, status: Status) -> Status:
    times = system.timeline.dates[:, None] - lattice.remaining[:, 1:]
    broken = lambda a, keep: jnp.any(~jnp.isfinite(a), axis=tuple(range(keep, a.ndim)))
    for name, bad in (
        ("nonfinite_drift", broken(stencils.up, 2)),
        ("singular_diffusion", broken(stencils.varsigma, 2)),
    ):
        status = status.flag(name, bad, time=jnp.maximum(jnp.min(jnp.where(bad, times, jnp.inf)), 0))
    rows = _with_running(
        system.rows, jnp.any(broken(costs.dated, 2), axis=0), lambda: jnp.any(broken(costs.running, 3), axis=(0, 1))
    )
    return status.flag("nonfinite_belief", rows, rows)


def _with_running(rows: Rows, dated: Array, running: Callable[[], Array]) -> Array:
    return dated.at[np.flatnonzero(rows.layout.running)].set(running()) if any(rows.layout.running) else dated


def _inner_cells(at_walls: Bool[Array, "2 d"], points: int) -> Bool[Array, "*grid"]:
    """All but a band along each side that is not a wall."""
    places, band = np.moveaxis(np.indices((points,) * at_walls.shape[1]), 0, -1), points // tuning.OUTER_BAND
    return jnp.all(((places >= band) | at_walls[0]) & ((places < points - band) | at_walls[1]), axis=-1)


def _least(values: Array, first: int, inner: Bool[Array, "*grid"]) -> Float[Array, "2 ..."]:
    """Over the axes from the `first` on: the least value on all cells, and on the inner ones."""
    axes = tuple(range(first, values.ndim))
    return jnp.stack([jnp.min(values, axis=axes), jnp.min(jnp.where(inner, values, jnp.inf), axis=axes)])


def _check_reach(
    system: System, domain: Domain, lattice: Lattice, costs: Costs, status: Status
) -> tuple[Status, Float[Array, " beliefs"]]:
    """Compare the targets with the range that each row takes in the box, and give that range's width."""
    rows, memory, inner = system.rows, system.memory, _inner_cells(domain.at_walls, lattice.cells)
    inner = inner & inner[:, None] if memory.held else inner
    own = costs.dated[np.asarray(rows.layout.segment), np.arange(rows.count)] if rows.timeline.early else costs.dated[0]
    bounds = rows.terms.centred

    def lowest(sign: int) -> Array:
        over_time = lambda: jnp.sum(_least(sign * costs.running, 3, inner), axis=(1, 2)).T / lattice.stride
        return sign * _with_running(rows, _least(sign * own, 1, inner).T, over_time).T

    def state(place: Array) -> Array:
        x = domain.state(system.horizon, place)
        return system.inside(memory.whole(x, memory.split(system.x0)[1]) if memory.has_extremes else x)

    (least, inner_least), (most, inner_most) = lowest(1), lowest(-1)
    # A quantity that still grows at the box's sides could meet its target in a larger box.
    rises = most - inner_most > tuning.STILL_GROWING * (most - least)
    falls = inner_least - least > tuning.STILL_GROWING * (most - least)
    beyond = (rises & (bounds.lower >= most)) | (falls & (bounds.upper <= least))
    beyond &= (bounds.uncertainty == 0) & (bounds.certain == 0)
    if memory.has_extremes or not system.lacks_noise:
        beyond |= beyond_box(rows, state, domain.corners.shape[1], bounds, least, most)
    # Constants are left to the search, which allows for their rounding.
    varies = most - least > tuning.CONSTANT * jnp.abs(most)
    widest = jnp.where(varies, 0, jnp.finfo(own.dtype).max / 2)
    status = check_range(status.flag("inaccurate", beyond, beyond), bounds, least - widest, most + widest)
    return status, jnp.where(varies, most - least, 0)


@compiled
def check_tables(
    system: System,
    domain: Domain,
    lattice: Lattice,
    stencils: Stencil,
    costs: Costs,
    sound: Array | bool,
    solving: bool,
) -> tuple[Status, Float[Array, " beliefs"]]:
    """The faults, and the width of each row's range. `sound` is that of the records."""
    status = _check_finite(system, lattice, stencils, costs, Status.fine(system.rows.count))
    status = status if sound is True else status.flag("inaccurate", ~jnp.asarray(sound))
    return _check_reach(system, domain, lattice, costs, status) if solving else (status, jnp.zeros(system.rows.count))


@compiled
def proves_infeasible(tables: Tables, running: tuple[bool, ...], bounds: Bounds, eta: Array) -> Bool[Array, ""]:
    """Whether multipliers that ran off point away from all that the box's paths could give."""
    eta, inner = jnp.where(bounds.certain == 0, eta, 0), _inner_cells(tables.at_walls, tables.pieces.shape[-1])
    lowest = jnp.sum(_least(jnp.einsum("b,sb...->s...", eta, tables.dated), 1, inner), axis=1)
    if any(running):
        rates = jnp.einsum("b,stb...->st...", eta[np.flatnonzero(running)], tables.stencils.running)
        lowest += jnp.sum(_least(rates, 2, inner), axis=(1, 2))
    return separates(eta, bounds, lowest[0], lowest[1])
