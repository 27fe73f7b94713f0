"""Algorithm 1: the weights on given scenarios that meet beliefs and stay closest to a prior."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._base import (
    RESULTS,
    Status,
    as_count,
    as_floats,
    compiled,
    detached,
    effective_fraction,
    is_traced,
    notes_on,
    raise_on_failure,
    replace,
    require,
    split_paths,
)
from .._beliefs import Bounds, as_bounds, as_interval, as_uncertainty
from .._problem import check_range
from . import newton
from .newton import Cumulants
from .scenario_table import by_label, conditioned, labels_of, restored

_SMALL_EIGENVALUE = 3e-3
_BLOCK = 512
_COARSEST = 0.02  # the rounding of a column, against its deviation, beyond which its target is lost


class Reweighting(eqx.Module):
    """What `reweight` returns.

    Attributes:
        log_weights: The logarithms of `weights`.
        eta: The multipliers: weights are proportional to the prior times exp(-eta . values).
        divergence: KL(weights || prior), in nats.
        achieved: The weighted mean of each column.
        ess: The effective sample size, as a fraction of the scenarios.
    """

    log_weights: Float[Array, " scenarios"]
    eta: Float[Array, " beliefs"]
    divergence: Float[Array, ""]
    achieved: Float[Array, " beliefs"]
    ess: Float[Array, ""]
    _covariance: Float[Array, "beliefs beliefs"]
    _status: Status
    _shifts: Float[Array, " beliefs"]
    _labels: tuple[str, ...] = eqx.field(static=True, default=())
    _notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def weights(self) -> Float[Array, " scenarios"]:
        """The new weights, which sum to 1."""
        return jax.nn.softmax(self.log_weights)

    @property
    def result(self) -> RESULTS:
        """How the solve ended."""
        return self._status.result

    @property
    def message(self) -> str:
        """What went wrong, which beliefs are at fault, and what to try."""
        return self._status.describe(self._labels, self._shifts)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed."""
        return (*self._notes, *notes_on(self._status, self._labels, self._shifts))


def _long_sum(terms: Array, axis: int) -> Array:
    """In two stages: one running total in float32 would drop the many small terms after a few large ones."""
    whole = terms.shape[axis] // _BLOCK * _BLOCK
    head, tail = jnp.split(terms, [whole], axis)
    blocks = head.reshape(*terms.shape[:axis], whole // _BLOCK, _BLOCK, *terms.shape[axis + 1 :])
    return jnp.sum(jax.lax.optimization_barrier(jnp.sum(blocks, axis + 1)), axis) + jnp.sum(tail, axis)


def _gram(columns: Array) -> Array:
    """columns' columns. A long sum's rounding would swamp small eigenvalues, so those are measured directly."""
    first = columns.T @ columns
    if len(first) < 2:
        return first
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.where(jnp.diag(first) > 0, jnp.diag(first), 1)))
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(first) / jnp.outer(scale, scale))

    def again() -> Array:
        turned, back = columns @ (vectors / scale[:, None]), vectors * scale[:, None]
        return back @ (turned.T @ turned) @ back.T

    return jax.lax.cond(values[0] < _SMALL_EIGENVALUE, again, lambda: first)


def sample_cumulants(values: Float[Array, "scenarios beliefs"], log_prior: Array, eta: Array) -> Cumulants:
    exponent = log_prior - values @ eta
    top = jax.lax.stop_gradient(jnp.max(exponent))
    roots = jnp.exp((exponent - top) / 2)
    total = _long_sum(roots**2, 0)
    # Each layout is several times quicker than the other at its own width.
    if values.shape[1] <= 8:
        mean = _long_sum(values.T * roots**2, 1) / total
        scaled = (values.T - mean[:, None]) * roots
        return Cumulants(top + jnp.log(total), mean, _gram(scaled.T) / total)
    mean = _long_sum(values * roots[:, None] ** 2, 0) / total
    scaled = (values - mean) * roots[:, None]
    return Cumulants(top + jnp.log(total), mean, _gram(scaled) / total)


@compiled
def tilt(
    values: Float[Array, "scenarios beliefs"],
    log_prior: Array,
    bounds: Bounds,
    *,
    start: Array | float = 0.0,
    magnitude: Array | float = 0.0,
    exact: bool = False,
    max_steps: int = 100,
    min_effective: float = 0.0,
    traced: bool = False,
    mesh: Mesh | None = None,
) -> Reweighting:
    """The core of `reweight`. The prior need not sum to 1: minus its log total adds to the divergence.

    `magnitude` is that of `find_eta`, and `exact` says of all columns what `find_conflict` asks.
    """
    values, log_prior = split_paths(values, mesh), split_paths(log_prior, mesh)
    possible = log_prior[:, None] > -jnp.inf
    least = jnp.min(jnp.where(possible, values, jnp.inf), axis=0)
    most = jnp.max(jnp.where(possible, values, -jnp.inf), axis=0)
    centre, scale = detached((jnp.sum(jnp.where(possible, values, 0), axis=0) / jnp.sum(possible), most - least))
    broken = ~jnp.isfinite(centre)
    invalid = jnp.any(jnp.isnan(log_prior)) | ~jnp.all(bounds.lower <= bounds.upper)
    status = Status.fine(values.shape[1]).flag("invalid_input", invalid).flag("nonfinite_belief", broken, broken)
    status = check_range(status, bounds, least, most)

    events = exact or jnp.all((values == least) | (values == most) | ~possible, axis=0)
    centre = jnp.where(broken, 0, jnp.where(scale > 0, centre, detached(most)))
    scale = jnp.where((scale > 0) & ~broken, scale, 1)
    values = jnp.where(possible & ~broken, (values - centre) / scale, 0)
    per_unit = lambda bound: jnp.where(
        jnp.isfinite(bound), (jnp.where(jnp.isfinite(bound), bound, 0) - centre) / scale, bound
    )
    scaled = Bounds(per_unit(bounds.lower), per_unit(bounds.upper), bounds.uncertainty / scale)
    fixed = detached((values, log_prior))
    found = newton.find_eta(
        lambda eta: (sample_cumulants(*fixed, eta), None),
        detached(scaled),
        (magnitude + jnp.abs(centre)) / scale,
        start * scale,
        max_steps,
        status,
        events,
    )
    eta, at, scaled = found.eta, found.at, newton.shifted(scaled, -found.shift)
    if traced:
        eta = newton.differentiable(found, lambda eta: sample_cumulants(values, log_prior, eta).mean, scaled)
        at = sample_cumulants(values, log_prior, eta)
    log_weights = log_prior - values @ eta - at.log_mean
    ess = effective_fraction(log_weights)
    # A small set of scenarios is not blamed for being small.
    few = (ess * log_prior.size < min_effective) & (ess < 0.25 * effective_fraction(log_prior))
    reach = jnp.abs(eta) * jnp.sqrt(jnp.mean(values**2, axis=0))
    status = found.status.flag("few_effective_scenarios", few, reach > 0.2 * jnp.max(reach, initial=0))
    # The value is that of these very weights; the dual's form has the better derivative.
    dual = newton.divergence_at(at.log_mean, eta, at.mean, scaled, True)
    divergence = detached(newton.divergence_at(at.log_mean, eta, at.mean, scaled, False)) + (dual - detached(dual))
    covariance = scale[:, None] * at.covariance * scale
    return Reweighting(
        log_weights, eta / scale, divergence, centre + scale * at.mean, ess, covariance, status, found.shift * scale
    )


@compiled
def _reweight(
    values: Array,
    prior: Array | None,
    interval: Any,
    exact: bool,
    max_steps: int,
    min_effective: float,
    traced: bool,
    mesh: Mesh | None,
) -> Reweighting:
    if prior is None:
        log_prior = jnp.full(len(values), -jnp.log(len(values)), values.dtype)
    else:
        log_prior = jnp.where(prior == 0, -jnp.inf, jnp.log(jnp.where(prior == 0, 1, prior) / jnp.sum(prior)))
    bounds = as_bounds(*interval, size=values.shape[1])
    options: dict[str, Any] = {"max_steps": max_steps, "min_effective": min_effective, "traced": traced, "mesh": mesh}
    out = tilt(values, log_prior, bounds, exact=exact, **options)
    rounding = jnp.finfo(values.dtype).eps * jnp.abs(out.achieved)
    coarse = (rounding**2 > _COARSEST**2 * jnp.diag(out._covariance)) & (jnp.ptp(values, axis=0) > 0)
    coarse &= jnp.minimum(jnp.abs(out.achieved - bounds.lower), jnp.abs(out.achieved - bounds.upper)) < 100 * rounding
    return replace(out, _status=out._status.flag("imprecise", coarse, coarse))


def _unmasked(values: Any, prior: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """A scenario with a masked value or a masked prior gets no weight."""
    if not (np.ma.is_masked(values) or np.ma.is_masked(prior)) or np.ndim(values) not in (1, 2):
        return values, prior, ()
    gone = np.ma.getmaskarray(values).reshape(len(values), -1).any(axis=1)
    prior = np.ones(len(values)) if prior is None else prior
    if np.shape(prior) != gone.shape:
        raise ValueError(f"`prior` needs one weight for each of {len(values)} scenarios, not shape {np.shape(prior)}.")
    if (gone := gone | np.ma.getmaskarray(prior)).all():
        raise ValueError("Every scenario of `values` has a masked entry.")
    filled = np.array(np.ma.getdata(values))
    filled[gone] = filled[np.argmin(gone)]
    note = f"{gone.sum():,} of {gone.size:,} scenarios have a masked entry, and were given no weight."
    return filled, np.where(gone, 0, np.ma.getdata(prior)), (note,)


def reweight(
    values: Any,
    *,
    equals: Any = None,
    at_least: Any = None,
    at_most: Any = None,
    uncertainty: Any = 0.0,
    prior: Any = None,
    names: Sequence[str] | None = None,
    min_effective: float = 20.0,
    max_steps: int = 100,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> Reweighting:
    """Weight your own scenarios so that they meet beliefs, at the least divergence (Algorithm 1).

    It composes with `jit`, `vmap` and `grad`.

    Args:
        values: Shape `(scenarios, beliefs)`, or `(scenarios,)` for one belief. A scenario with a masked entry gets
            no weight.
        equals: The target mean of each column. Here and below, a Series or a dict is matched to a DataFrame's labels.
        at_least: Lower bounds, in place of `equals`; `-inf` where there is none. Equal bounds make an equality.
        at_most: Upper bounds, likewise.
        uncertainty: Where positive the belief is soft, as in `Terminal`.
        prior: Non-negative weights, which need not sum to 1; equal if left out.
        names: A label for each column, for messages.
        min_effective: The fewest effective scenarios that count as a success.
        max_steps: The most Newton steps.
        mesh: Devices to split the scenarios across. Their number must divide the scenarios'.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.
    """
    columns, rows = labels_of(values)
    columns = list(names) if columns is None and names is not None else columns
    stated = {"equals": equals, "at_least": at_least, "at_most": at_most, "uncertainty": uncertainty}
    equals, at_least, at_most, uncertainty = (by_label(item, columns, name, "columns") for name, item in stated.items())
    if rows is not None and hasattr(prior, "iloc") and not rows.equals(prior.index):
        prior = by_label(prior, list(rows), "prior", "rows")
    given, prior, notes = _unmasked(values, prior)
    values = as_floats(given, "values")
    if values.ndim not in (1, 2) or not len(values):
        raise ValueError(f"`values` must have shape (scenarios, beliefs), not {values.shape}.")
    values = values[:, None] if values.ndim == 1 else values
    if prior is not None:
        prior = as_floats(prior, "prior")
        if prior.shape != values.shape[:1]:
            raise ValueError(f"`prior` needs one weight for each of {len(values)} scenarios, not shape {prior.shape}.")
        require(prior, lambda p: (p >= 0) & (p.sum() > 0), "`prior` must be non-negative and not all zero.")
    labels = tuple(f"column {j}" for j in range(values.shape[1])) if columns is None else tuple(map(str, columns))
    labels = labels if names is None else tuple(map(str, names))
    if len(labels) != values.shape[1]:
        raise ValueError(f"`names` needs one label for each of {values.shape[1]} columns, not {len(labels)}.")
    interval = (*as_interval(equals, at_least, at_most), as_uncertainty(uncertainty))
    traced = is_traced((values, prior, interval))
    limits = (at_least, at_most) if equals is None else (equals, equals)
    values, bounds, basis = conditioned(given, values, limits, uncertainty)
    interval = interval if bounds is None else (*bounds, interval[2])
    out = _reweight(values, prior, interval, basis.exact, as_count(max_steps, "max_steps"), min_effective, traced, mesh)
    eta, achieved = restored(basis, out.eta, out.achieved)
    out = replace(out, eta=eta, achieved=achieved, _labels=labels, _notes=notes)
    return raise_on_failure(out, out._status, labels, out._shifts) if throw else out
