"""Omega as that of the quadratic beliefs, times a Gaussian integral over a few combinations of the state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Status, compiled, detached
from ..._dual import Cumulants, DualSolution, newton, sample_cumulants
from ..._simulation import graded
from ..._system import Answer, Clock, Figures, System
from ..reach import beyond_box, separates
from . import tuning
from .chain import Transition, sweep
from .policy import KernelPolicy
from .projected_policy import ProjectedPolicy, look_ahead
from .projection import projection, split
from .quadratic import Options, flag_blow_up
from .quadrature import (
    Atoms,
    Frame,
    cut_box,
    fit_frame,
    in_state,
    log_masses,
    outlooks,
    smoothed,
    state_at,
    thickened,
    thickening,
)
from .tables import Resolution, Tables, check_tables, tabulate_both


class Size(NamedTuple):
    rank: int  # the number of combinations
    points: int  # along each
    width: float  # in standard deviations, on each side


class _Gaussian(NamedTuple):
    """The model that the quadratic beliefs alone give."""

    log_mean: Float[Array, ""]
    policy: KernelPolicy
    first: Transition  # the outlook at time 0
    at_dates: Transition


def _gaussian(tables: Tables, eta: Array, matrix: Array, due: int) -> _Gaussian:
    kernels = tables.kernels_at(eta)
    swept = sweep(tables, eta, kernels)
    policy = KernelPolicy.of(tables, eta, kernels, swept)
    return _Gaussian(swept.log_mean, policy, *outlooks(swept.transitions, matrix, due))


class _Integral(NamedTuple):
    """K(eta), for given cells."""

    tables: Tables
    matrix: Array
    frame: Frame
    atoms: Atoms
    gaussian: _Gaussian | None  # if no multiplier moves it
    thickness: Array

    def parts(self, system: System, eta: Array) -> tuple[Array, Array, Array]:
        """The quadratic beliefs' log omega, and the other rows' values and log masses."""
        gaussian = self.gaussian or _gaussian(self.tables, eta, self.matrix, split(system).segment or 0)
        outlook = self.frame.placed(thickened(gaussian.first, self.thickness))
        values = self.atoms.values
        return gaussian.log_mean, values.reshape(len(values), -1).T, log_masses(self.atoms, outlook)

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


def _policy(system: System, integral: _Integral, eta: Array, size: Size, box: Frame) -> ProjectedPolicy:
    _, rows, segment = split(system)
    atoms = integral.atoms
    gaussian = integral.gaussian
    assert gaussian is not None
    at_dates = jax.vmap(integral.frame.placed)(thickened(gaussian.at_dates, integral.thickness))
    date = system.timeline.dates[segment]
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

    def covariance(left: Array) -> Array:
        clock = system.timeline.clock(date - left)
        clock = clock._replace(remaining=jnp.where(clock.segment == segment, left, clock.remaining))
        return look_ahead(gaussian.policy, at_dates, clock)[0].covariance

    table = smoothed(factors, jax.lax.map(covariance, left))
    return ProjectedPolicy(eta, gaussian.policy, at_dates, left, table, top, box, segment or 0)


def _late_covariance(system: System, gaussian: _Gaussian, segment: int) -> Float[Array, "k k"]:
    """That of the outlook shortly before its date."""
    left = tuning.LATE * system.timeline.lengths[segment]
    clock = Clock(system.timeline.dates[segment] - left, left, jnp.asarray(segment))
    return look_ahead(gaussian.policy, gaussian.at_dates, clock)[0].covariance


@compiled
def solve_projected(
    system: System, given: Array | None, size: Size, resolution: Resolution, options: Options
) -> Answer:
    max_steps, tolerance, traced = options
    beliefs, rows, segment = split(system)
    assert segment is not None
    tables, coarse = tabulate_both(system, resolution, beliefs)
    onto = projection(system, size.rank)
    offset = system.rows.offsets
    bounds = system.rows.terms.centred
    alone = len(rows) == offset.size
    gaussian = _gaussian(tables, 0 * offset, onto.matrix, segment)
    thickness = thickening(gaussian.first.covariance)
    first = thickened(gaussian.first, thickness)
    frame = fit_frame(first, _late_covariance(system, gaussian, segment) + thickness, size.width)
    box = in_state(frame, onto, first, thickness)
    atoms = cut_box(system, box, size.points)
    integral = _Integral(tables, onto.matrix, frame, atoms, gaussian if alone else None, thickness)
    found = _search(system, integral, box, bounds, given, max_steps)
    eta, mean, bounds = found.eta, found.at.mean, bounds.shifted(-found.shift)
    if traced:
        mean_at = lambda eta: -jax.grad(lambda eta: integral.log_mean(system, eta))(eta)
        eta = newton.implicit_eta(found, mean_at, bounds) if given is None else eta
        mean = mean_at(eta)
    if not alone:
        gaussian = _gaussian(tables, eta, onto.matrix, segment)
    integral = integral._replace(gaussian=gaussian)
    value = integral.log_mean(system, eta)
    divergence = newton.divergence_at(value, eta, mean, bounds, given is None)

    # At the optimum, a change in K is one in the divergence. Halving the cells quarters their error (Richardson).
    fixed, at = detached((system, eta))
    halved = integral._replace(atoms=cut_box(system, box, size.points // 2))
    correction = detached(halved.log_mean(fixed, at) - value) / 3
    longer = 0.0
    if coarse is not None:
        longer = detached(integral._replace(tables=coarse, gaussian=None).log_mean(fixed, at) - value)
    error, allowed = jnp.abs(correction) + jnp.abs(longer), jnp.maximum(1, jnp.abs(divergence))
    status = check_tables(detached(tables))
    if given is not None:
        status = flag_blow_up(status, tables, gaussian.policy, gaussian.log_mean)
    status = status.flag("inaccurate", ~jnp.isfinite(value))
    outside = jnp.sum(_masses(fixed, integral, at), where=_in_margins(integral.atoms).ravel()) > tuning.MOST_AT_SIDES
    status = status.flag("inaccurate", outside & ~found.status.has("nonfinite_belief")).then(found.status)
    scale = jnp.clip(tuning.WORST_SHARE * jnp.abs(divergence), 1 / tuning.WORST_SHARE, allowed)
    status = status.flag(
        "inaccurate", ~(jnp.abs(longer) <= tolerance * allowed) | ~(error <= tuning.CELL_TOLERANCE * tolerance * scale)
    )
    policy = _policy(system, integral, eta, size, box)
    outlook = frame.placed(thickened(gaussian.first, thickness))
    read = gaussian.log_mean + policy.read(system, system.timeline.clock(0 * system.horizon), outlook, system.x0)[0]
    status = status.flag("inaccurate", ~(jnp.abs(read - value) < tuning.MOST_DRIFT_ERROR * allowed))
    figures = Figures(eta, divergence + correction, mean + offset, error, found.at.covariance, status)
    return Answer(figures, policy, found.shift, None, jnp.asarray(size.width, eta.dtype))
