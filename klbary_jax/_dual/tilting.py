"""The dual on a sample: the exponential tilt of weighted scenarios that meets bounds on their means."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._base import Status, compiled_to_repeat, detached, effective_fraction, split_paths
from .._beliefs import Bounds, check_range
from . import tuning
from .cumulants import by_blocks, is_long, pooled, sample_cumulants
from .newton import Cumulants, divergence_at, find_eta, implicit_eta

_COARSEST = 0.02  # the rounding of a column, against its deviation, beyond which its target is lost
_SAME = 1e-6  # of a column's range


class Tilted(NamedTuple):
    """The weights that `tilt` found."""

    log_weights: Float[Array, " scenarios"]
    eta: Float[Array, " beliefs"]
    divergence: Float[Array, ""]
    achieved: Float[Array, " beliefs"]
    ess: Float[Array, ""]
    covariance: Float[Array, "beliefs beliefs"]
    status: Status
    shifts: Float[Array, " beliefs"]


def _ranges(values: Array, log_prior: Array) -> tuple[Array, Array, Array]:
    """The least, the greatest and the plain mean of each column, over the scenarios that are possible."""

    def over(where: Array | None) -> tuple[Array, Array, Array]:
        least, most = (
            jnp.min(values, 0, initial=jnp.inf, where=where),
            jnp.max(values, 0, initial=-jnp.inf, where=where),
        )
        return least, most, jnp.mean(values, 0, where=where)

    # Each masked reduction writes out a copy of the table.
    values, possible = detached(values), log_prior[:, None] > -jnp.inf
    return jax.lax.cond(jnp.all(possible), lambda: over(None), lambda: over(possible))


def _with_edges(bounds: Bounds, least: Array, most: Array) -> Bounds:
    return bounds.on_edges(least, most, (least < most) & (bounds.certain == 0))


def _rounded_away(status: Status, bounds: Bounds, mean: Array, variance: Array, varies: Array) -> Status:
    rounding = jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    near = jnp.minimum(jnp.abs(mean - bounds.lower), jnp.abs(mean - bounds.upper)) < 100 * rounding
    coarse = (rounding**2 > _COARSEST**2 * variance) & varies & near
    return status.flag("imprecise", coarse, coarse)


def _conditioned(values: Array, log_prior: Array, bounds: Bounds, spans: Array) -> tuple[Array, Array]:
    """The prior without the scenarios that go against what is certain, and whether none would be left."""
    allowed = lambda: ~jnp.any(bounds.broken(values, _SAME * spans), axis=1)
    kept = jax.lax.cond(jnp.any(bounds.certain != 0), allowed, lambda: jnp.ones(log_prior.shape, bool))
    empty = ~jnp.any(kept & (log_prior > -jnp.inf))
    return jnp.where(kept | empty, log_prior, -jnp.inf), empty & jnp.any(bounds.certain != 0)


@compiled_to_repeat
def tilt(
    values: Float[Array, "scenarios beliefs"],
    log_prior: Array,
    bounds: Bounds,
    *,
    start: Array | float = 0.0,
    magnitude: Array | float = 0.0,
    exact: bool | np.bool_ = False,
    given: bool = False,
    max_steps: int = 100,
    min_effective: float = 0.0,
    traced: bool = False,
    mesh: Mesh | None = None,
) -> Tilted:
    """The core of `reweight`. The prior need not sum to 1: minus its log total adds to the divergence.

    `magnitude` is that of `find_eta`, and `exact` says of all columns what `find_conflict` asks. Scenarios that
    are `given` are all there is, so a target at the end of a column's range is certain, and rounding is judged here.
    """
    values, log_prior = split_paths(values, mesh), split_paths(log_prior, mesh)
    least, most, _ = ranges = _ranges(values, log_prior)
    bounds = _with_edges(bounds, least, most) if given else bounds
    whole, certain = log_prior, bounds.certain
    log_prior, empty = _conditioned(values, log_prior, bounds, most - least)
    least, most, centre = jax.lax.cond(jnp.any(certain != 0), lambda: _ranges(values, log_prior), lambda: ranges)
    possible, scale, bounds = log_prior[:, None] > -jnp.inf, most - least, bounds.without(certain != 0)
    broken = ~jnp.isfinite(centre)
    invalid = jnp.any(jnp.isnan(log_prior)) | ~jnp.all(bounds.lower <= bounds.upper)
    status = Status.fine(values.shape[1]).flag("invalid_input", invalid).flag("nonfinite_belief", broken, broken)
    status = check_range(status.flag("infeasible", empty, certain != 0), bounds, least, most)

    events = exact | jnp.all((values == least) | (values == most) | ~possible, axis=0)
    centre = jnp.where(broken, 0, jnp.where(scale > 0, centre, detached(most)))
    scale = jnp.where((scale > 0) & ~broken, scale, 1)
    long = is_long(values) and mesh is None

    def in_units(values: Array, log_prior: Array) -> Array:
        return jnp.where((log_prior[:, None] > -jnp.inf) & ~broken, values - centre, 0) / scale

    def cumulants(eta: Array, table: tuple[Array, Array], in_blocks: bool = False) -> Cumulants:
        of = lambda rows, log_prior: sample_cumulants(in_units(rows, log_prior), log_prior, eta)
        return pooled(of, *table) if in_blocks else of(*table)

    per_unit = lambda bound: jnp.where(
        jnp.isfinite(bound), (jnp.where(jnp.isfinite(bound), bound, 0) - centre) / scale, bound
    )
    lower, upper, floor = map(per_unit, (bounds.lower, bounds.upper, bounds.floor))
    scaled = Bounds(lower, upper, bounds.uncertainty / scale, bounds.certain, floor)
    fixed = detached((values, log_prior))
    found = find_eta(
        lambda eta: (cumulants(eta, fixed, long), None),
        detached(scaled),
        (magnitude + jnp.abs(centre)) / scale,
        start * scale,
        max_steps,
        status,
        events,
        ranges=least < most,
    )
    eta, at, scaled = found.eta, found.at, scaled.shifted(-found.shift)
    if traced:
        eta = implicit_eta(found, lambda eta: cumulants(eta, (values, log_prior)).mean, scaled)
        at = cumulants(eta, (values, log_prior))
    weighed = lambda rows, log_prior: log_prior - in_units(rows, log_prior) @ eta - at.log_mean
    log_weights = by_blocks(weighed, values, log_prior) if long else weighed(values, log_prior)
    ess = effective_fraction(log_weights)
    # A small set of scenarios is not blamed for being small.
    few = (ess * log_prior.size < min_effective) & (ess < 0.25 * effective_fraction(whole))
    spreads = lambda: jnp.sqrt(jnp.mean(in_units(*fixed) ** 2, axis=0))
    reach = jnp.abs(eta) * jax.lax.cond(few, spreads, lambda: jnp.zeros_like(scale))
    status = found.status.flag(
        "few_effective_scenarios", few, (reach > tuning.STRONG_SHARE * jnp.max(reach, initial=0)) | (certain != 0)
    )
    # The value is that of these very weights; the dual's form has the better derivative.
    dual = divergence_at(at.log_mean, eta, at.mean, scaled, True)
    divergence = detached(divergence_at(at.log_mean, eta, at.mean, scaled, False)) + (dual - detached(dual))
    divergence -= detached(jnp.minimum(divergence, 0)) * given  # which is rounding
    covariance = scale[:, None] * at.covariance * scale
    if given:
        status = _rounded_away(status, bounds, centre + scale * at.mean, jnp.diag(covariance), least < most)
    eta = jnp.where(certain == 0, eta / scale, jnp.where(certain > 0, jnp.inf, -jnp.inf))
    return Tilted(log_weights, eta, divergence, centre + scale * at.mean, ess, covariance, status, found.shift * scale)
