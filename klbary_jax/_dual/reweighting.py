"""Algorithm 1: the weights on given scenarios that meet beliefs and stay closest to a prior."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._base import RESULTS, Status, as_count, as_floats, compiled, is_traced, notes_on, raise_on_failure, require
from .._beliefs import as_bounds, as_interval, as_uncertainty
from .scenario_table import by_label, conditioned, labels_of, restored, unmasked
from .tilting import Tilted, tilt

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
) -> Tilted:
    if prior is None:
        log_prior = jnp.full(len(values), -jnp.log(len(values)), values.dtype)
    else:
        log_prior = jnp.where(prior == 0, -jnp.inf, jnp.log(jnp.where(prior == 0, 1, prior) / jnp.sum(prior)))
    bounds = as_bounds(*interval, size=values.shape[1])
    options: dict[str, Any] = {"max_steps": max_steps, "min_effective": min_effective, "traced": traced, "mesh": mesh}
    out = tilt(values, log_prior, bounds, exact=exact, **options)
    rounding = jnp.finfo(values.dtype).eps * jnp.abs(out.achieved)
    coarse = (rounding**2 > _COARSEST**2 * jnp.diag(out.covariance)) & (jnp.ptp(values, axis=0) > 0)
    coarse &= jnp.minimum(jnp.abs(out.achieved - bounds.lower), jnp.abs(out.achieved - bounds.upper)) < 100 * rounding
    return out._replace(status=out.status.flag("imprecise", coarse, coarse))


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
    given, prior, notes = unmasked(values, prior)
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
    result = Reweighting(out.log_weights, eta, out.divergence, achieved, out.ess, out.status, out.shifts, labels, notes)
    return raise_on_failure(result, out.status, labels, out.shifts) if throw else result
