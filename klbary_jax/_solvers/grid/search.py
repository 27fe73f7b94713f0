"""Finding eta on one grid, and a domain that holds the optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Status, compiled, repeat
from ..._beliefs import Bounds
from ..._dual import Cumulants, DualSolution, newton, sample_cumulants
from ..._problem import Problem, constraints, is_degenerate
from . import tuning
from .domain import Domain
from .fitting import tied_to_walls, widened
from .ranges import check_reach, check_tables
from .stepping import sweep
from .tables import Size, Tables, tabulate


class Task(NamedTuple):
    """All that a search needs. It holds none of the user's functions, so problems share its compiled code."""

    tables: Tables
    bounds: Bounds
    offset: Array
    status: Status
    running: tuple[bool, ...]
    direct: tuple[int, tuple[int, ...]]  # a segment, and the rows whose covariance comes from the law at its end
    events: Array
    curved: Array  # whether some row is neither affine nor an event
    ranges: Array  # of each row's values in the box
    roams: Array  # whether a path may be in any cell at any time, so that the tables show all that is feasible


class Pass(NamedTuple):
    """A solve on one grid."""

    found: DualSolution
    divergence: Array
    walls: Float[Array, "2 d"]  # the optimum's mass in each margin, but for those at the state's own bounds
    floored: Array  # the share of omega that is only the floor under it
    blur: Array  # the diffusion that upwinding adds where the optimum lies, against the model's own


def _direct(problem: Problem) -> tuple[int, tuple[int, ...]]:
    """Each other row costs a sweep of its own. A few rows are not worth the code for both ways."""
    rows = constraints.layout(problem)
    due = [
        np.flatnonzero(np.equal(rows.segment, k) & ~np.array(rows.running, bool))
        for k in range(constraints.num_segments(problem))
    ]
    segment = int(np.argmax([each.size for each in due]))
    worth = due[segment].size >= min(len(rows.running), tuning.LEAST_DIRECT_ROWS)
    return segment, tuple(due[segment].tolist()) if worth else ()


@compiled
def prepare(problem: Problem, domain: Domain, size: Size, solving: bool) -> Task:
    tables = tabulate(problem, tied_to_walls(domain, problem), size)
    rows, offset = constraints.layout(problem), constraints.offsets(problem)
    bounds, status = (newton.shifted(constraints.bounds(problem), offset), check_tables(problem, tables))
    status, ranges = check_reach(problem, domain, tables, status, bounds) if solving else (status, 0 * offset)
    return Task(
        tables,
        bounds,
        offset,
        status,
        rows.running,
        _direct(problem),
        jnp.asarray(rows.event, bool),
        jnp.asarray(constraints.traits(problem).growth > 1),
        ranges,
        jnp.asarray(not is_degenerate(problem)),
    )


@compiled
def find_on_grid(task: Task, eta: Array, solving: bool, curvature: Array | None, max_steps: int) -> Pass:
    """Find eta on one grid. A `curvature` from a coarser grid spares the second derivatives."""
    tables, bounds, offset, status, running, (segment, direct), events, curved, ranges, _ = task
    d, points, direct = tables.origin.size, tables.pieces.shape[-1], np.asarray(direct, int)
    others = np.setdiff1d(np.arange(eta.size), direct)
    known = curvature if others.size else None
    probes = jnp.zeros((points,) * d), 0.0, jnp.zeros_like(tables.pieces) if direct.size and known is None else None

    atoms = tables.dated[segment, direct].reshape(direct.size, tables.pieces[0].size).T

    def swept(eta: Array) -> tuple[Cumulants, Any, Any]:
        def slope(part: Array) -> tuple[Array, tuple[Array, Array, Any]]:
            log_mean = lambda eta, probes: sweep(tables, running, eta, *probes)[0]
            value, (gradient, shares) = jax.value_and_grad(log_mean, (0, 1))(eta.at[others].set(part), probes)
            return gradient, (value, gradient, shares)

        hessian = jnp.zeros((eta.size, eta.size)) if known is None else known
        if known is None and others.size:
            columns, (value, gradient, shares) = jax.jacfwd(slope, has_aux=True)(eta[others])
            hessian = hessian.at[:, others].set(columns).at[others].set(columns.T)
        else:
            value, gradient, shares = slope(eta[others])[1]
        law = None if shares[2] is None else jnp.log(jnp.maximum(shares[2][segment].ravel(), 0))
        return Cumulants(value, -gradient, (hessian + hessian.T) / 2), shares[:2], law

    def cumulants(eta: Array) -> tuple[Cumulants, Any]:
        at, shares, law = swept(eta)
        if law is None:
            return at, shares
        block = sample_cumulants(atoms, law, jnp.zeros(direct.size)).covariance
        return at._replace(covariance=at.covariance.at[np.ix_(direct, direct)].set(block)), shares

    if curvature is not None and not others.size:
        # Omega is linear in its values at a date. So near a known eta, one law there serves for every step.
        start, (first, shares, law) = eta, swept(eta)

        def cumulants(eta: Array) -> tuple[Cumulants, Any]:
            at = sample_cumulants(atoms, jax.nn.log_softmax(law), eta - start)
            return at._replace(log_mean=first.log_mean + at.log_mean), shares

    if solving:
        found = newton.find_eta(cumulants, bounds, jnp.abs(offset), eta, max_steps, status, events, curved, ranges)
    else:
        found = DualSolution(eta, *cumulants(eta), status, jnp.zeros(eta.shape, bool), jnp.zeros_like(eta))
    density, floored = map(jnp.abs, found.extras)
    density, band = density / jnp.sum(density), int(np.ceil(tuning.MARGIN * points))
    along = jnp.stack(
        [jnp.sum(jnp.moveaxis(density, axis, 0).reshape(points, -1), axis=1) for axis in range(d)], axis=1
    )
    walls = jnp.stack([jnp.sum(along[:band], axis=0), jnp.sum(along[-band:], axis=0)]) * ~tables.at_walls
    bounds = newton.shifted(bounds, -found.shift)
    divergence = newton.divergence_at(found.at.log_mean, found.eta, found.at.mean, bounds, solving)
    own, added = jnp.sum(tables.diffusion * density, axis=tuple(range(2, 2 + d)))
    blur = jnp.max(jnp.where(own > 0, added / (own + added), 0))
    return Pass(found._replace(extras=None), divergence, walls, floored, blur)


@compiled
def _crowded(done: Pass, wide: bool) -> Array:
    # A target may only look infeasible because it lies beyond the box. And on cells far finer than a step's noise,
    # rounding may stall the search before it shows that the box is too small.
    failed = done.found.status.has("infeasible", "inaccurate", *["not_converged"] * wide)
    return (done.walls > tuning.CROWDED) | failed


class _Attempt(NamedTuple):
    domain: Domain
    done: Any
    crowded: Any  # the walls to move out next
    number: Any


def widen_to_fit(domain: Domain, search: Callable[[Domain], Pass], traced: bool, wide: bool) -> tuple[Domain, Pass]:
    """Search again and again, moving out each wall that the optimum comes near. If `wide`, in growing strides."""
    most = tuning.MOST_WIDE_DOMAINS if wide else tuning.MOST_DOMAINS

    def attempt(last: _Attempt) -> _Attempt:
        share = min(tuning.WIDENING * max(last.number - 1, 1), 1.0) if wide and not traced else tuning.WIDENING
        domain = widened(last.domain, last.crowded * np.asarray(share, last.domain.corners.dtype))
        done = search(domain)
        return _Attempt(domain, done, _crowded(done, wide), last.number + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, domain)) if traced else None
    go_on = lambda last: (last.number == 0) | (last.crowded.any() & (last.number < most))
    last = repeat(go_on, attempt, _Attempt(domain, blank, np.zeros(domain.corners.shape, bool), 0), traced)
    return last.domain, last.done
