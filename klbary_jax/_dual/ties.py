"""Quantiles of scenarios with ties.

The `level` quantile is v when P(X < v) < level <= P(X <= v). Where several scenarios have the value v, those are two
inequalities, and not one equality. At most one of them binds, so the pair is reported as the belief's one row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import concrete, detached, replace
from .._beliefs import Belief, Bounds, Quantile, belief_label, joined
from .tilting import Tilted

# In standard deviations of the row. A chance that the solver leaves a hair short would read the next value.
_MARGIN = {4: 5e-5, 8: 1e-9}  # by the bytes in a float
_NEAR = 0.01  # of the quantity's deviation, within which a quantile counts as having its target


class Untied(NamedTuple):
    """The table with one more column for each row that holds a quantile."""

    values: Float[Array, "scenarios columns"]
    bounds: Bounds
    twins: np.ndarray  # the row that each added column belongs to


def _margin(chance: Array) -> Array:
    chance = detached(jnp.clip(chance, 0, 1))
    return _MARGIN[chance.dtype.itemsize] * jnp.sqrt(chance * (1 - chance))


def untied(
    beliefs: Sequence[Belief], quantities: Sequence[Array], rows: Sequence[Array], bounds: Bounds, possible: Array
) -> Untied:
    """`rows` are each belief's own, and `possible` marks the scenarios that have weight."""
    sizes, columns, twins = [each.shape[1] for each in rows], [each.astype(float) for each in rows], []
    for j, (belief, quantity) in enumerate(zip(beliefs, quantities, strict=True)):
        if (twin := jax.vmap(belief.across_ties)(quantity)).size:
            columns.append(twin.astype(float))
            twins += range(sum(sizes[:j]), sum(sizes[:j]) + twin.shape[1])
    values, twins = jnp.concatenate(columns, axis=1), np.asarray(twins, int)
    if twins.size:
        own, change = Bounds(*(part[twins] for part in bounds)), values[:, sum(sizes) :] - values[:, twins]
        # Positive where the twin counts the tied scenarios and the row does not, and negative for the reverse.
        ties = jnp.sum(change, axis=0, where=possible[:, None])
        tied = jnp.abs(ties) > 1
        at_most = lambda where: jnp.where(where, own.upper, jnp.inf)
        at_least = lambda where: jnp.where(where, own.lower, -jnp.inf)
        lower, upper = at_least(~tied | (ties < 0)), at_most(~tied | (ties > 0))
        bounds = bounds._replace(lower=bounds.lower.at[twins].set(lower), upper=bounds.upper.at[twins].set(upper))
        bounds = joined(bounds, own._replace(lower=at_least(tied & (ties > 0)), upper=at_most(tied & (ties < 0))))
    read = np.append(np.repeat([isinstance(each, Quantile) for each in beliefs], sizes), np.ones(twins.size, bool))
    read[twins] = True
    if read.any():
        strict = read & (bounds.lower < bounds.upper)
        lower, upper = bounds.lower + strict * _margin(bounds.lower), bounds.upper - strict * _margin(bounds.upper)
        bounds = bounds._replace(lower=lower, upper=upper)
    return Untied(values, bounds, twins)


def retied(found: Tilted, twins: np.ndarray) -> Tilted:
    """With each added column's multiplier and blame in the row that it belongs to."""
    if not twins.size:
        return found
    count, culprits = found.eta.size - twins.size, found.status.culprits
    return found._replace(
        eta=found.eta[:count].at[twins].add(found.eta[count:]),
        achieved=found.achieved[:count],
        covariance=found.covariance[:count, :count],
        status=replace(found.status, culprits=culprits[:count].at[twins].max(culprits[count:])),
        shifts=found.shifts[:count],
    )


def binding_rows(rows: np.ndarray, twins: np.ndarray, eta: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """One belief's rows, with its twin in place of each whose multiplier `retied` took from that twin."""
    count = twins.shape[1]
    ties = np.sum((twins - rows[:, :count])[possible], axis=0)
    # The one of the pair that counts the tied scenarios has the lower bound, and so a negative multiplier.
    twin_binds = (np.abs(ties) > 1) & (np.sign(ties) * np.sign(eta[:count]) < 0)
    return np.column_stack([np.where(twin_binds, twins, rows[:, :count]), rows[:, count:]])


def notes_on_gaps(
    beliefs: Sequence[Belief], quantities: Sequence[Array], log_weights: Array, names: Sequence[str] | None
) -> tuple[str, ...]:
    """Of each quantile that is to equal a value in a gap between the scenarios."""
    notes = []
    for j, (belief, quantity) in enumerate(zip(beliefs, quantities, strict=True)):
        if not (isinstance(belief, Quantile) and belief.exact):
            continue
        if (known := concrete((quantity, log_weights, belief.lower))) is None:
            continue
        values, target = np.asarray(known[0], float)[np.asarray(known[1]) > -np.inf], np.asarray(known[2], float)
        apart = np.min(np.abs(values - target), axis=0) > _NEAR * np.std(values, axis=0)
        notes += [
            f"No scenario has the value {value:g} that {belief_label(belief, j, names)} asks for. The chance of lying "
            "below it is the belief's level, so the quantile is the scenarios' value on one side of it."
            for value in np.broadcast_to(target, apart.shape)[apart]
        ]
    return tuple(notes)
