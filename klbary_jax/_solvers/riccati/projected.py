"""Omega as the Riccati equations' solution times a Gaussian integral over a few combinations of the state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base import Status, compiled, detached
from ..._dual import Cumulants, DualSolution, newton, sample_cumulants
from ..._simulation import graded
from ..._system import Answer, Figures, System
from ..reach import beyond_box, separates
from . import tuning
from .equations import Tables, check_tables, every_other, tabulate
from .odes import HermiteInterpolant
from .policy import ProjectedPolicy, RiccatiPolicy
from .projection import projection, split
from .quadrature import (
    Atoms,
    Frame,
    State,
    cut_box,
    fit_frame,
    in_state,
    joint_derivative,
    joint_sweep,
    log_masses,
    smoothed,
    state_at,
    thickened,
    thickening,
)


class Size(NamedTuple):
    rank: int  # the number of combinations
    points: int  # along each
    width: float  # in standard deviations, on each side
    steps: int
    parts: int


class _Integral(NamedTuple):
    """K(eta), for given cells."""

    tables: Tables
    matrix: Array
    frame: Frame
    atoms: Atoms
    start: State | None  # the equations' solution at time 0, if no multiplier moves it
    thickness: Array

    def parts(self, system: System, eta: Array) -> tuple[Array, Array, Array]:
        """The quadratic beliefs' log omega, and the other rows' values and log masses."""
        sweep = lambda: joint_sweep(self.tables, eta, self.matrix, split(system).segment or 0)[0]
        form, outlook = self.start or thickened(sweep(), self.thickness)
        values = self.atoms.values
        return form.constant, values.reshape(len(values), -1).T, log_masses(self.atoms, self.frame.placed(outlook))

    def log_mean(self, system: System, eta: Array) -> Array:
        constant, values, masses = self.parts(system, eta)
        return constant + jax.nn.logsumexp(masses - values @ eta[np.asarray(split(system).rows)])

    def cumulants(self, system: System, eta: Array) -> Cumulants:
        rows = np.asarray(split(system).rows)
        constant, values, masses = self.parts(system, eta)
        own, others = sample_cumulants(values, masses, eta[rows]), np.setdiff1d(np.arange(eta.size), rows)
        if not others.size:
            return own._replace(log_mean=constant + own.log_mean)
        slope = lambda part: (jax.grad(lambda eta: self.log_mean(system, eta))(eta.at[others].set(part)),) * 2
        columns, gradient = jax.jacfwd(slope, has_aux=True)(eta[others])
        covariance = jnp.zeros((eta.size, eta.size)).at[np.ix_(rows, rows)].set(own.covariance)
        return Cumulants(
            constant + own.log_mean, -gradient, covariance.at[:, others].set(columns).at[others].set(columns.T)
        )


def _search(
    system: System, integral: _Integral, box: Frame, bounds: Any, given: Array | None, max_steps: int
) -> DualSolution:
    system, integral, box, bounds = detached((system, integral, box, bounds))
    offset, own, values = system.rows.offsets, np.asarray(split(system).rows), integral.atoms.values
    in_rows = lambda found, others: jnp.full(offset.size, others, found.dtype).at[own].set(found)
    broken = in_rows(~jnp.all(jnp.isfinite(values), axis=(1, 2)), False)
    status = Status.fine(offset.size).flag("nonfinite_belief", broken, broken)
    if given is not None:
        return DualSolution(given, integral.cumulants(system, detached(given)), None, status, broken, 0 * offset)
    least, most = in_rows(jnp.min(values, axis=(1, 2)), -jnp.inf), in_rows(jnp.max(values, axis=(1, 2)), jnp.inf)
    beyond = beyond_box(system.rows, lambda place: state_at(system, box, place), box.axes.shape[1], bounds, least, most)
    status, ranges = status.flag("inaccurate", beyond, beyond), jnp.where(jnp.isfinite(most), most - least, 0)
    cumulants, events = (lambda eta: (integral.cumulants(system, eta), None), jnp.asarray(system.rows.layout.event))
    found = newton.find_eta(cumulants, bounds, jnp.abs(offset), 0 * offset, max_steps, status, events, ranges=ranges)
    if own.size < offset.size:
        return found
    # A search that ran off shows the beliefs to be infeasible only if its multipliers prove it.
    costs = jnp.tensordot(jnp.where(bounds.certain == 0, found.eta, 0), values, 1)
    inner = jnp.min(costs, where=~_in_margins(integral.atoms), initial=jnp.inf)
    searched = (
        found.status.has("infeasible") & jnp.any(found.status.culprits & (ranges > 0)) & ~jnp.any(found.shift != 0)
    )
    unproved = searched & ~jnp.any(bounds.certain != 0) & ~separates(found.eta, bounds, jnp.min(costs), inner)
    return found._replace(status=status.flag("inaccurate", unproved, found.status.culprits).then(found.status))


def _in_margins(atoms: Atoms) -> Array:
    return jnp.any(jnp.abs(atoms.places - 0.5) > 0.5 - tuning.MARGIN, axis=0)


def _masses(system: System, integral: _Integral, eta: Array) -> Array:
    """The optimum's."""
    _, values, masses = integral.parts(system, eta)
    return detached(jax.nn.softmax(masses - values @ eta[np.asarray(split(system).rows)]))


def _policy(system: System, integral: _Integral, states: State, eta: Array, size: Size, box: Frame) -> ProjectedPolicy:
    (_, rows, segment), atoms, coarse = split(system), integral.atoms, every_other(integral.tables)
    slopes = jax.vmap(jax.vmap(lambda y, row: joint_derivative(y, row, eta)))(states, coarse.rows)
    placed = jax.jvp(integral.frame.placed, (states[1],), (slopes[1],))
    outlook, date = HermiteInterpolant(coarse.remaining, *placed), system.timeline.dates[segment]
    exponents = jnp.where(atoms.shares > 0, -jnp.tensordot(eta[np.asarray(rows)], atoms.values, 1), -jnp.inf)
    likely = _masses(system, integral, eta).reshape(exponents.shape) > tuning.NEGLIGIBLE
    top = detached(jnp.max(exponents, where=likely, initial=-jnp.inf)) - tuning.CEILING
    factors = jnp.sum(atoms.shares * jnp.exp(jnp.minimum(exponents - top, tuning.CEILING)), axis=1)
    factors = factors.reshape((size.points,) * size.rank)
    # The integral sharpens towards its date, and towards that of each value that is held earlier.
    held = sorted({end for end in system.timeline.segments_of(list(system.memory.dates)) if 0 <= end < (segment or 0)})
    stops = jnp.concatenate([jnp.zeros(1), date - system.timeline.dates[np.asarray(held[::-1], int)], date[None]])
    shares = graded(jnp.linspace(0, 1, tuning.TABLE_TIMES[size.rank]), tuning.GRADING)
    left = jnp.ravel(stops[:-1, None] + jnp.diff(stops)[:, None] * shares)

    def table(left: Array) -> Array:
        clock = system.timeline.clock(date - left)
        clock = clock._replace(remaining=jnp.where(clock.segment == segment, left, clock.remaining))
        return smoothed(factors, outlook(clock).covariance)

    gaussian = RiccatiPolicy(eta, system.x0, HermiteInterpolant(coarse.remaining, states[0], slopes[0]))
    return ProjectedPolicy(eta, gaussian, outlook, left, jax.lax.map(table, left), top, box, segment or 0)


@compiled
def solve_projected(
    system: System, given: Array | None, size: Size, max_steps: int, tolerance: float, traced: bool
) -> Answer:
    tables, onto = tabulate(system, size.steps, size.parts, split(system).beliefs), projection(system, size.rank)
    offset, (_, rows, segment) = system.rows.offsets, split(system)
    bounds, alone = system.rows.terms.centred, len(rows) == offset.size
    thin = lambda tables, eta: joint_sweep(tables, eta, onto.matrix, segment or 0)
    first, states = thin(tables, 0 * offset)
    thickness = thickening(first[1].covariance)
    sweep = lambda tables, eta: tuple(thickened(each, thickness) for each in thin(tables, eta))
    first, states = thickened(first, thickness), thickened(states, thickness)
    frame = fit_frame(first[1], states[1].covariance[segment, states[1].offset.shape[1] // 3], size.width)
    box = in_state(frame, onto, first[1], thickness)
    on = lambda points: _Integral(
        tables, onto.matrix, frame, cut_box(system, box, points), first if alone else None, thickness
    )
    integral = on(size.points)
    found = _search(system, integral, box, bounds, given, max_steps)
    eta, mean, bounds = found.eta, found.at.mean, bounds.shifted(-found.shift)
    if traced:
        mean_at = lambda eta: -jax.grad(lambda eta: integral.log_mean(system, eta))(eta)
        eta = newton.implicit_eta(found, mean_at, bounds) if given is None else eta
        mean = mean_at(eta)
    first, states = (first, states) if alone else sweep(tables, eta)
    integral = integral._replace(start=first)
    value = integral.log_mean(system, eta)
    divergence = newton.divergence_at(value, eta, mean, bounds, given is None)

    # At the optimum, a change in K is one in the divergence. Halving the cells quarters their error (Richardson).
    fixed, at = detached((system, eta))
    correction = detached(on(size.points // 2)._replace(start=first).log_mean(fixed, at) - value) / 3
    longer = detached(
        integral._replace(start=sweep(*detached((every_other(tables), eta)))[0]).log_mean(fixed, at) - value
    )
    error, allowed = jnp.abs(correction) + jnp.abs(longer), jnp.maximum(1, jnp.abs(divergence))
    status = check_tables(system.timeline.dates, *detached((tables, states[0], eta))).flag(
        "inaccurate", ~jnp.isfinite(value)
    )
    outside = jnp.sum(_masses(fixed, integral, at), where=_in_margins(integral.atoms).ravel()) > tuning.MOST_AT_SIDES
    status = status.flag("inaccurate", outside & ~found.status.has("nonfinite_belief")).then(found.status)
    scale = jnp.clip(tuning.WORST_SHARE * jnp.abs(divergence), 1 / tuning.WORST_SHARE, allowed)
    status = status.flag(
        "inaccurate", ~(jnp.abs(longer) <= tolerance * allowed) | ~(error <= tuning.CELL_TOLERANCE * tolerance * scale)
    )
    policy = _policy(system, integral, states, eta, size, box)
    read = policy.log_omega(system, system.timeline.clock(0 * system.horizon), system.x0)
    status = status.flag("inaccurate", ~(jnp.abs(read - value) < tuning.MOST_DRIFT_ERROR * allowed))
    figures = Figures(eta, divergence + correction, mean + offset, error, found.at.covariance, status)
    return Answer(figures, policy, found.shift, None, jnp.asarray(size.width, eta.dtype))
