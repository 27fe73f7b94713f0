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
    as_host_floats,
    compiled,
    is_staging,
    is_traced,
    leading,
    notes_on,
    on_device,
    padded,
    raise_on_failure,
    replace,
    require,
    room_for,
    statistics,
    vector_by_label,
)
from .._beliefs import Belief, as_bounds, as_interval, as_uncertainty, belief_notes, flag_empty, row_labels
from .._dual import (
    Sampled,
    Tilted,
    as_trial,
    conditioned,
    has_free,
    notes_on_gaps,
    pins_on,
    restored,
    row_counts,
    settled_on,
    tilt,
    tilt_to,
    unmasked,
    unsettled,
)
from .columns import in_table
from .kept import Kept, kept_with_beliefs
from .paths import Paths
from .quantities import on_paths
from .tables import Table, as_table, by_row

_ALLOWED = 0.1  # a free value's miss, in its own unit


class Reweighting(eqx.Module):
    """What `reweight` returns.

    Attributes:
        log_weights: The logarithms of `weights`.
        eta: The multipliers: weights are proportional to the prior times exp(-eta . values). That of a
            probability of 0 or 1 is infinite.
        divergence: KL(weights || prior), in nats.
        achieved: The weighted mean of each column, or of each of the beliefs' rows.
        ess: The effective sample size, as a fraction of the scenarios.
        beliefs: The named beliefs, with their relative targets and free values settled.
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
    beliefs: tuple[Belief, ...] = eqx.field(default=(), repr=False)
    _kept: Kept | None = eqx.field(default=None, repr=False)  # not under `jit` or `vmap`, which would copy it

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of `eta`."""
        return self._labels

    @property
    def weights(self) -> Float[Array, " scenarios"]:
        """The new weights, which sum to 1."""
        return statistics.normalised(self.log_weights)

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
        return (*self._notes, *belief_notes(self.beliefs, None), *notes_on(self._status, self._labels, self._shifts))


def kept_by(result: Reweighting) -> Kept | None:
    return result._kept


@compiled
def _even_log_prior(count: np.int32, size: int) -> Array:
    return jnp.where(jnp.arange(size) < count, -jnp.log(count.astype(float)), -jnp.inf)


@compiled
def _normalised_logs(log_weights: Array) -> Array:
    return jax.nn.log_softmax(log_weights)


def _log_prior(prior: Array | None, count: int, size: int) -> Array:
    """From the logarithms of weights of any scale. The rows that pad `count` scenarios to `size` get no weight."""
    if prior is None:
        return _even_log_prior(np.int32(count), size)
    return _normalised_logs(padded(prior, size, -np.inf))


def _size_for(rows: Any, mesh: Mesh | None) -> int:
    """The padded number of scenarios. A mesh must divide it, so there it is the user's own."""
    return room_for(rows) if mesh is None else len(rows)


def _unpadded(out: Tilted, count: int) -> Tilted:
    size = len(out.log_weights)
    if size == count:
        return out
    ess = np.minimum(np.asarray(out.ess) * (size / count), 1)
    return out._replace(log_weights=leading(out.log_weights, count), ess=on_device(ess))


_as_bounds = compiled(as_bounds)


def _as_prior(prior: Any, count: int) -> Array | None:
    """Its logarithms. They are taken in float64, since likelihoods often lie outside float32's range."""
    if prior is None:
        return None
    if np.shape(prior) != (count,):
        raise ValueError(f"`prior` needs one weight for each of {count} scenarios, not shape {np.shape(prior)}.")
    if is_traced(prior):
        prior = as_floats(prior, "prior")
        return jnp.where(prior == 0, -jnp.inf, jnp.log(jnp.where(prior == 0, 1, prior)))
    as_host_floats(prior, "prior", infinite=True)
    weights = np.asarray(prior, float)
    require(weights, np.isfinite, "`prior` must be finite.")
    require(weights, lambda p: (p >= 0) & (p.max() > 0), "`prior` must be non-negative and not all zero.")
    with np.errstate(divide="ignore"):
        return as_host_floats(np.log(weights) - np.log(weights.max()), "prior", infinite=True)


def _prepared(given: Table, prior: Any, names: Sequence[str] | None) -> tuple[Any, Any, Any, tuple[str, ...]]:
    """The table's cells, the prior in its order, the columns' labels if it has any, and notes."""
    table, prior, notes = unmasked(given.cells, by_row(prior, given, "prior"))
    if not hasattr(table, "shape"):
        table = as_floats(table, "values") if is_traced(table) else np.asarray(table)
    if table.ndim not in (1, 2) or not len(table):
        as_floats(given.cells, "values")
        raise ValueError(f"`values` must have shape (scenarios, beliefs), not {table.shape}.")
    count = table.shape[1] if table.ndim == 2 else 1
    if names is not None and len(names) != count:
        raise ValueError(f"`names` needs one label for each of {count} columns, not {len(names)}.")
    labels = given.columns if names is None else names
    return table, _as_prior(prior, len(table)), None if labels is None else tuple(map(str, labels)), notes


def _to_means(values: Any, stated: dict[str, Any], prior: Any, names: Any, options: dict[str, Any]) -> Reweighting:
    table = as_table(values)
    columns = table.columns or (None if names is None else list(names))
    equals, at_least, at_most, uncertainty = (
        vector_by_label(item, columns, name, "the columns of `values`") for name, item in stated.items()
    )
    given, prior, labels, notes = _prepared(table, prior, names)
    values = as_host_floats(given, "values").reshape(len(given), -1)
    interval = (*as_interval(equals, at_least, at_most), as_uncertainty(uncertainty))
    traced = is_traced((values, prior, interval))
    limits = (at_least, at_most) if equals is None else (equals, equals)
    values, bounds, basis = conditioned(given, values, limits, uncertainty)
    interval = interval if bounds is None else (*bounds, interval[2])
    count = len(values)
    size = _size_for(values, options["mesh"])
    log_prior = _log_prior(prior, count, size)
    options = options | {"exact": np.bool_(basis.exact), "traced": traced}
    out = _unpadded(
        tilt(padded(values, size), log_prior, _as_bounds(*interval, size=values.shape[1]), **options), count
    )
    eta, achieved = restored(basis, out.eta, out.achieved)
    labels = labels or tuple(f"column {j}" for j in range(values.shape[1]))
    kept = None
    if not is_traced(out):
        columns = values if bounds is None else np.array(given, float).reshape(values.shape)
        kept = Kept(leading(log_prior, count), quantities=(), scenarios=columns, shown=labels, names=labels)
    figures = out.log_weights, eta, out.divergence, achieved, out.ess
    return Reweighting(*figures, out.status, out.shifts, labels, notes, _kept=kept)


def _to_beliefs(values: Any, beliefs: Any, prior: Any, names: Any, options: dict[str, Any]) -> Reweighting:
    if isinstance(values, Paths):
        names, (beliefs, quantities, notes) = values.names, on_paths(values, beliefs)
        prior = (
            values.log_weights if prior is None else _as_prior(by_row(prior, Table(values), "prior"), len(values.xs))
        )
    else:
        values, prior, names, notes = _prepared(as_table(values), prior, names)
        beliefs, quantities, _ = in_table(values, beliefs, names)
    count = len(quantities[0])
    size = _size_for(quantities[0], options["mesh"])
    longer = tuple(padded(each, size) for each in quantities)
    sampled = Sampled(longer, _log_prior(prior, count, size), (False,) * len(beliefs))
    # Their functions have done their work. Without them, beliefs of one kind share the programs below.
    functions = [belief.fn for belief in beliefs]
    beliefs = settled_on(tuple(replace(belief, fn=None) for belief in beliefs), sampled)
    options = options | {"exact": np.False_, "traced": is_traced((beliefs, sampled)) or is_staging()}
    sizes = row_counts(beliefs, sampled)
    beliefs = pins_on(beliefs, sampled, **options) if has_free(beliefs) else beliefs
    out = tilt_to(beliefs, sampled, **options)
    status = flag_empty(out.status, beliefs, sizes, out.achieved)
    if has_free(beliefs):
        far = unsettled(beliefs, sizes, as_trial(out, sampled), _ALLOWED)
        status = status.flag("not_converged", far, far)
    out = _unpadded(out, count)
    figures = out.log_weights, out.eta, out.divergence, out.achieved, out.ess
    log_prior = leading(sampled.log_prior, count)
    notes += notes_on_gaps(beliefs, quantities, log_prior, names)
    labels = tuple(label for j, belief in enumerate(beliefs) for label in row_labels(belief, j, sizes[j], names))
    kept = None if is_traced((out, values)) else kept_with_beliefs(values, names, log_prior, quantities)
    beliefs = tuple(replace(belief, fn=fn) for belief, fn in zip(beliefs, functions, strict=True))
    return Reweighting(*figures, status, out.shifts, labels, notes, beliefs, kept)


def reweight(
    values: Any,
    *,
    beliefs: Sequence[Belief] | None = None,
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
            no weight. With `beliefs` it is any table, with a scenario in each row, or `Paths`. A table may come from
            pandas, polars, Arrow or xarray.
        beliefs: Beliefs as a `Problem` takes them, in place of the targets below. x is a row of the table, `of=` names
            its columns, and `Relative` refers to the prior. On `Paths` they may have dates and path statistics.
        equals: The target mean of each column. Here and below, labels are matched to those of the columns.
        at_least: Lower bounds, in place of `equals`; `-inf` where there is none. Equal bounds make an equality.
        at_most: Upper bounds, likewise.
        uncertainty: Where positive the belief is soft, as in `Terminal`.
        prior: Non-negative weights, which need not sum to 1; equal, or those of the `Paths`, if left out.
        names: A label for each column, for messages and for `of=`.
        min_effective: The fewest effective scenarios that count as a success.
        max_steps: The most Newton steps.
        mesh: Devices to split the scenarios across. Their number must divide the scenarios'.
        throw: Whether a failure raises `SolveError`, or is only recorded in `.result`.
    """
    stated = {"equals": equals, "at_least": at_least, "at_most": at_most, "uncertainty": uncertainty}
    options = {
        "max_steps": as_count(max_steps, "max_steps"),
        "min_effective": min_effective,
        "mesh": mesh,
        "given": True,
    }
    if beliefs is None and isinstance(values, Paths):
        raise ValueError("`Paths` are reweighted with `beliefs=`, such as [Mean(equals=0.5)].")
    if beliefs is None:
        result = _to_means(values, stated, prior, names, options)
    elif any(target is not None for target in (equals, at_least, at_most)) or np.any(uncertainty):
        raise ValueError("Give `beliefs`, which hold their own targets, or targets for the columns' means, not both.")
    else:
        result = _to_beliefs(values, beliefs, prior, names, options)
    return raise_on_failure(result, result._status, result.labels, result._shifts) if throw else result
