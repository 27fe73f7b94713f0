"""Finding eta on one grid, and a domain that holds the optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import Status, compiled, compiled_to_repeat, detached, in_stages, picked, repeat
from ..._dual import Cumulants, DualSolution, newton, sample_cumulants
from ..._system import System, Terms
from . import tuning
from .domain import Domain
from .fitting import on_axes, widened
from .held import merging
from .jumps import jump_tables
from .ranges import check_tables
from .records import classes, find_records
from .sites import on_sites
from .stepping import Swept, sweep
from .tables import Lattice, Size, Tables, coarsened, costs, motion


class Task(NamedTuple):
    """All that a search needs. It holds none of the user's functions, so problems share its compiled code."""

    tables: Tables
    terms: Terms
    status: Status
    running: tuple[bool, ...]
    direct: tuple[int, tuple[int, ...]]  # a segment, and the rows whose covariance comes from the law at its end
    events: Bool[np.ndarray, " beliefs"]
    curved: Bool[np.ndarray, ""]  # whether some row is neither affine nor an event
    ranges: Float[Array, " beliefs"]  # of each row's values in the box


class Fit(NamedTuple):
    """How well the grid suits the optimum at some eta."""

    sides: Float[Array, "2 d"]  # the optimum's mass near each side of the box; 0 at a wall of the state itself
    floored: Float[Array, ""]  # the share of omega(0, x0) that comes from clipping omega at `tuning.FLOOR`
    blur: Float[Array, ""]  # upwinding's share of all diffusion, averaged under the optimum, on the worst axis
    swept: tuple[Float[Array, ""], Swept] | None = None  # what `sweep` gave, if it was asked for


def _direct(system: System) -> tuple[int, tuple[int, ...]]:
    """The segment with the most dated rows, and those rows, whose covariance comes from the optimum's law at its end.

    Any other row costs a forward derivative of the sweep. If there are such rows and only a few dated ones, none is
    returned, so that only one method is compiled.
    """
    rows = system.rows.layout
    due = [
        np.flatnonzero(np.equal(rows.segment, k) & ~np.array(rows.running, bool))
        for k in range(system.timeline.segments)
    ]
    segment = int(np.argmax([each.size for each in due]))
    worth = due[segment].size >= min(len(rows.running), tuning.LEAST_DIRECT_ROWS)
    return segment, tuple(due[segment].tolist()) if worth else ()


def prepare(system: System, domain: Domain, remaining: Array, size: Size, coarse: bool, solving: bool) -> Task:
    """The task on the grid of this size, or on the one half as fine."""
    lattice, rows = Lattice(remaining, size.points, np.asarray(1 + coarse, np.int32)), system.rows
    own, beliefs, records, values = size.halved() if coarse else size, system.without_experts, None, None
    if system.memory.has_extremes:
        records, values = find_records(beliefs, domain, own.points, own.fill, classes(system, size.fill))
    model = on_axes(system)
    uneven = model if model.traits.discontinuous and not model.traits.additive else None
    moves, paid = motion(model, domain, lattice, records is not None), costs(beliefs, domain, lattice, values, uneven)
    found = beliefs, domain, lattice, moves.stencils, paid, records is None or records.sound
    status, ranges = check_tables(*detached(found), solving)
    if coarse:
        remaining, moves, paid = coarsened(remaining, moves, paid, records and records.values.size)
    stencils, powers = (
        moves.stencils._replace(running=paid.running),
        np.zeros(own.points, remaining.dtype) if size.wide and not system.jumps else None,
    )
    tables = Tables(remaining, stencils, *paid[1:], *moves[2:], records, moves.diffusion, powers)  # pyright: ignore
    tables = tables._replace(merges=merging(system)) if system.memory.held else tables
    if system.jumps:
        assert stencils.rates is not None
        jumps, status = jump_tables(
            system, model, domain, lattice.remaining, own.points, 1 + coarse, stencils.rates, status, size.chosen
        )
        tables = tables._replace(jumps=jumps)
    kinds = np.asarray(rows.layout.event, bool), np.asarray(rows.traits.growth > 1)
    return Task(tables, rows.terms, status, rows.layout.running, _direct(system), *kinds, ranges)


def _fit(tables: Tables, density: Float[Array, "*grid"], floored: Array) -> Fit:
    d, points = density.ndim, len(density)
    density, band = density / jnp.sum(density), int(np.ceil(tuning.MARGIN * points))
    along = jnp.stack([jnp.sum(density, axis=tuple(k for k in range(d) if k != axis)) for axis in range(d)], axis=1)
    sides = jnp.stack([jnp.sum(along[:band], axis=0), jnp.sum(along[-band:], axis=0)]) * ~tables.at_walls
    own, added = jnp.sum(tables.diffusion * density, axis=tuple(range(2, 2 + d)))
    return Fit(sides, floored, jnp.max(jnp.where(own > 0, added / (own + added), 0)))


class _Law(NamedTuple):
    """The optimum's at one date, on the pieces of the cells."""

    values: Float[Array, "pieces rows"]
    log_masses: Float[Array, " pieces"]


@compiled_to_repeat
def _cumulants(
    tables: Tables,
    running: tuple[bool, ...],
    due: tuple[int, tuple[int, ...]],
    eta: Array,
    known: Array | None,
    keeping: bool,
) -> tuple[Cumulants, Fit, _Law | None]:
    """K(eta) = log omega(0, x0) by a sweep, and its derivatives by differentiating that sweep.

    The covariance is the `known` one, if there is one. Else that of the rows which are `due` comes from the optimum's
    law at their date, which is the sweep's derivative in its last values. Each other row costs a forward
    derivative.
    """
    segment, direct = due[0], np.asarray(due[1], int)
    others, grid = np.setdiff1d(np.arange(eta.size), direct), tables.diffusion.shape[2:]
    atom = tables.jumps and tables.jumps.atom
    nudges = jnp.zeros_like(tables.pieces), atom and jnp.zeros(len(atom.dated))
    probes = jnp.zeros(grid), 0.0, nudges if direct.size and known is None else None

    def slope(part: Array) -> tuple[Array, tuple[Array, Array, Any, Swept]]:
        log_mean = lambda eta, probes: sweep(tables, running, eta, *probes)
        whole = eta.at[others].set(part) if 0 < others.size < eta.size else part if others.size else eta
        (value, swept), (gradient, shares) = jax.value_and_grad(log_mean, (0, 1), has_aux=True)(whole, probes)
        return gradient, (value, gradient, shares, swept)

    hessian, law = jnp.zeros((eta.size, eta.size)) if known is None else known, None
    if known is None and others.size:
        columns, (value, gradient, shares, swept) = jax.jacfwd(slope, has_aux=True)(picked(eta, others))
        hessian = hessian.at[:, others].set(columns).at[others].set(columns.T) if direct.size else columns
        hessian = (hessian + hessian.T) / 2
    else:
        value, gradient, shares, swept = slope(picked(eta, others))[1]
    if shares[2] is not None:
        values = picked(tables.dated[segment], direct).reshape(direct.size, -1).T
        masses = shares[2][0][segment].ravel()
        if atom is not None:
            values, masses = (
                jnp.vstack([values, atom.dated[segment, direct]]),
                jnp.append(masses, shares[2][1][segment]),
            )
        law = _Law(values, jnp.log(jnp.maximum(masses, 0)))
        block = sample_cumulants(*law, jnp.zeros(direct.size)).covariance
        hessian = hessian.at[np.ix_(direct, direct)].set(block) if others.size else block
    fit = _fit(tables, jnp.abs(shares[0]), jnp.abs(shares[1]))
    return Cumulants(value, -gradient, hessian), fit._replace(swept=(value, swept)) if keeping else fit, law


@compiled
def _tilted(law: _Law, log_mean: Array, start: Array, eta: Array) -> Cumulants:
    at = sample_cumulants(law.values, jax.nn.log_softmax(law.log_masses), eta - start)
    return at._replace(log_mean=log_mean + at.log_mean)


@in_stages
def find_on_grid(
    task: Task, eta: Array, solving: bool, curvature: Array | None, max_steps: int, keeping: bool = False
) -> DualSolution:
    """Find eta on one grid, with the `Fit` there as extras. A coarser grid's `curvature` spares second derivatives.

    If `keeping`, the fit holds log omega, so that no further sweep need be compiled for it.
    """
    tables, terms, status, running, due, events, curved, ranges = task
    evaluate = lambda eta, known: _cumulants(tables, running, due, eta, known, keeping)
    search = lambda at: newton.find_eta(
        at, terms.centred, terms.offsets, eta, max_steps, status, events, curved, ranges
    )
    if not solving:
        rest = np.zeros(eta.shape, bool), np.zeros(eta.shape, eta.dtype)
        return DualSolution(eta, *evaluate(eta, curvature)[:2], status, *rest)  # pyright: ignore
    if curvature is None or len(due[1]) < eta.size:
        return search(lambda eta: evaluate(eta, curvature)[:2])
    # Omega is linear in its values at a date. So near a known eta, one law there serves for every step.
    first, fit, law = evaluate(eta, None)
    assert law is not None
    found = search(lambda near: (_tilted(law, first.log_mean, eta, near), None))
    return found._replace(extras=fit._replace(swept=evaluate(found.eta, None)[1].swept) if keeping else fit)


@compiled
def _crowded(status: Status, sides: Float[Array, "2 d"], wide: bool) -> Bool[Array, "2 d"]:
    # A target may only look infeasible because it lies beyond the box. And on cells far finer than a step's noise,
    # rounding may stall the search before it shows that the box is too small.
    return (sides > tuning.CROWDED) | status.has("infeasible", "inaccurate", *["not_converged"] * wide)


class _Attempt(NamedTuple):
    domain: Domain
    done: Any  # the last search's `DualSolution`, or a blank before the first
    crowded: Bool[Array | np.ndarray, "2 d"]  # the sides to move out next
    number: Any  # of searches so far; traced under `jit`


def widen_to_fit(
    domain: Domain, search: Callable[[Domain], DualSolution], traced: bool, size: Size
) -> tuple[Domain, DualSolution]:
    """Search again and again, moving out each side that the optimum comes near; in growing strides if `size.wide`."""
    wide, points = size.wide, size.points
    most = tuning.MOST_WIDE_DOMAINS if wide else tuning.MOST_DOMAINS
    known: Any = jnp.asarray if traced else np.asarray
    out_of_range = lambda done: done.status.is_known("infeasible", "inaccurate") and not np.any(done.eta)

    def attempt(last: _Attempt) -> _Attempt:
        share = min(tuning.WIDENING * max(last.number - 1, 1), 1.0) if wide and not traced else tuning.WIDENING
        shares = np.asarray(share, last.domain.corners.dtype) * known(last.crowded)
        domain = widened(last.domain, shares) if traced or last.number else last.domain
        domain = domain if domain.sites is None else on_sites(domain, points)
        done = search(domain)
        if not traced and last.number and out_of_range(done) and not out_of_range(last.done):
            return last._replace(number=most)  # a wider box loses no value, so its cells have grown too coarse
        return _Attempt(domain, done, _crowded(done.status, done.extras.sides, wide), last.number + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, domain)) if traced else None
    go_on = lambda last: (last.number == 0) | (known(last.crowded).any() & (last.number < most))
    last = repeat(go_on, attempt, _Attempt(domain, blank, np.zeros(domain.corners.shape, bool), 0), traced)
    return last.domain, last.done
