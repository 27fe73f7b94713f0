"""Solving for beliefs that are at most quadratic, in stages that problems of one size share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Status, compiled, detached, in_stages, is_transforming
from ..._beliefs import Bounds
from ..._dual import Cumulants, DualSolution, newton
from ..._system import Answer, Clock, Figures, Rows, System, Terms
from . import tuning
from .chain import rounding_scale, sweep
from .means import NormalRows, solve_means
from .policy import KernelPolicy
from .squares import cumulants_at
from .tables import Resolution, Tables, check_tables, recentred, tabulate_both


class Options(NamedTuple):
    max_steps: int
    tolerance: float
    traced: bool  # whether derivatives may be asked for


def flag_blow_up(status: Status, tables: Tables, policy: KernelPolicy, log_mean: Array) -> Status:
    """Name the beliefs whose given multipliers make omega infinite, and the last time at which it is."""
    if not tables.is_curved:
        return status
    tables, policy = detached((tables, policy))
    d = tables.x0.size
    hessians = jnp.zeros((tables.due.size, d, d), tables.x0.dtype)
    if tables.dated.rows.hessian is not None:
        hessians = tables.dated.rows.hessian
    if tables.running is not None and tables.has_running_squares:
        hessians = hessians.at[tables.running_rows].set(jnp.mean(tables.running.hessian, axis=(0, 1)))
    spectra = jax.lax.map(jnp.linalg.eigvalsh, policy.eta[:, None, None] * hessians)
    is_concave = spectra[:, 0] < -tuning.CONCAVITY * spectra[:, -1]

    def halve(_: Array, bracket: Array) -> Array:
        t = jnp.mean(bracket)
        segment = jnp.sum(t > tables.dates[:-1])
        form = policy.ahead(Clock(t, tables.dates[segment] - t, segment), tables.composition, rounding_scale(tables))[1]
        return bracket.at[jnp.isfinite(form.constant).astype(int)].set(t)

    has_blown_up = ~jnp.isfinite(log_mean) & jnp.any(is_concave)
    halvings = jnp.where(has_blown_up, tuning.BLOW_UP_HALVINGS, 0)
    bracket = jax.lax.fori_loop(0, halvings, halve, jnp.append(0, tables.dates[-1]))
    return status.flag("riccati_blow_up", has_blown_up, is_concave, bracket[1])


@compiled
def _finish(
    tables: Tables,
    coarse: Tables | None,
    bounds: Bounds,
    found: DualSolution,
    origins: Float[Array, " beliefs"],
    solved: bool,
    options: Options,
) -> Answer:
    """The policy and the divergence at the eta that was found, for rows that were measured from `origins`.

    The error is the change with cells twice as long. Constant coefficients leave none but rounding.
    """
    centres = tables.dated.centres
    bounds = bounds.shifted(centres).shifted(-found.shift)
    eta = found.eta
    mean = found.at.mean + detached(origins - centres)

    def mean_at(eta: Array) -> Array:
        return -jax.grad(lambda eta: sweep(tables, eta).log_mean)(eta)

    if options.traced and eta.size:
        eta = newton.implicit_eta(found, mean_at, bounds) if solved else eta
        # The search has the better digits, and the sweep has the derivative.
        moving = mean_at(eta)
        mean += moving - detached(moving)
    kernels = tables.kernels_at(eta)
    swept = sweep(tables, eta, kernels)
    policy = KernelPolicy.of(tables, eta, kernels, swept)
    divergence = newton.divergence_at(swept.log_mean, eta, mean, bounds, solved)
    error = jnp.zeros_like(divergence)
    if coarse is not None:
        error = jnp.abs(swept.log_mean - sweep(*detached((coarse._replace(dated=tables.dated), eta))).log_mean)

    status = check_tables(detached(tables))
    if not solved:
        status = flag_blow_up(status, tables, policy, swept.log_mean)
    status = status.flag("inaccurate", ~jnp.isfinite(swept.log_mean)).then(found.status)
    status = status.flag("inaccurate", ~(error <= options.tolerance * jnp.maximum(1, jnp.abs(divergence))))
    figures = Figures(eta, divergence, mean + centres, detached(error), found.at.covariance, status)
    return Answer(figures, policy, found.shift)


@compiled
def _normal_cumulants(rows: NormalRows, eta: Array) -> tuple[Cumulants, None]:
    return rows.cumulants(eta), None


def _search_means(system: System, tables: Tables, given: Array | None, max_steps: int) -> DualSolution:
    """By one linear system. If that does not settle it, Newton's method handles dependent rows or names the fault."""
    tables, terms, given = detached((tables, system.rows.terms, given))
    may_lack_noise = system.degenerate or bool(system.memory.held)
    found, rows, is_settled = solve_means(tables, terms.centred, given, may_lack_noise)
    if given is not None or not system.rows.count:
        return found

    def search() -> DualSolution:
        zeros = np.zeros(found.eta.shape, found.eta.dtype)
        arguments = terms.centred, terms.offsets, zeros, max_steps, found.status
        return newton.find_eta(lambda eta: _normal_cumulants(rows, eta), *arguments, curved=False)  # pyright: ignore

    if is_transforming():
        return jax.lax.cond(is_settled, lambda: found, search)
    return found if is_settled else search()


def _suited(rows: Rows, tables: Tables, eta: Array) -> Tables:
    """With the dated rows expanded in the charts that suit these multipliers."""
    return tables if tables.dated.rows.hessian is None else tables._replace(dated=recentred(rows, tables, eta))


@compiled
def _from_targets(terms: Terms) -> tuple[Float[Array, " beliefs"], Bounds]:
    """The value within each row's bounds that is nearest its centre, and the bounds as measured from that."""
    origins = jnp.clip(terms.offsets, terms.bounds.lower, terms.bounds.upper)
    return origins, terms.bounds.shifted(origins)


def _search_squares(rows: Rows, tables: Tables, max_steps: int) -> tuple[DualSolution, Float[Array, " beliefs"]]:
    """By Newton's method. Returns also what the rows were measured from, which must not swamp a small target."""
    rows, tables = detached((rows, tables))
    origins, bounds = _from_targets(rows.terms)

    def cumulants(eta: Array) -> tuple[Cumulants, None]:
        return cumulants_at(_suited(rows, tables, eta), eta, origins), None

    zeros = np.zeros(rows.count, tables.x0.dtype)  # in NumPy, so that making it compiles nothing
    radius = float(np.finfo(zeros.dtype).eps) ** -2  # the multiplier of a spread that is only rounding
    arguments = bounds, origins, zeros, max_steps, Status.fine(rows.count)
    return newton.find_eta(cumulants, *arguments, largest_radius=radius), origins  # pyright: ignore


@in_stages
def solve_quadratic(system: System, given: Array | None, resolution: Resolution, options: Options) -> Answer:
    rows = system.rows
    tables, coarse = tabulate_both(system, resolution)
    origins = tables.dated.centres
    if not tables.is_curved:
        found = _search_means(system, tables, given, options.max_steps)
    elif given is None:
        found, origins = _search_squares(rows, tables, options.max_steps)
        tables = _suited(rows, tables, found.eta)
    else:
        tables = _suited(rows, tables, given)
        origins = tables.dated.centres
        zeros = np.zeros(rows.count, tables.x0.dtype)
        at = cumulants_at(*detached((tables, given, origins)))
        found = DualSolution(given, at, None, Status.fine(rows.count), zeros > 0, zeros)  # pyright: ignore
    if given is not None:
        found = found._replace(eta=given)
    return _finish(tables, coarse, rows.bounds, found, origins, given is None, options)
