"""What a reweighting keeps of its scenarios, so that `attribute` can share it out among the views."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled, padded, replace, room_for
from .._beliefs import Belief
from .._dual import binding_rows
from .paths import Paths
from .tables import column_of, numbers_in


@compiled
def _rows_and_twins(belief: Belief, quantity: Array) -> tuple[Array, Array]:
    return jax.vmap(belief.rows)(quantity), jax.vmap(belief.across_ties)(quantity)


class Kept(eqx.Module):
    """The scenarios as they were before they were reweighted."""

    log_prior: Float[Array, " scenarios"]
    quantities: tuple[Any, ...]  # what each named belief is about; none if the targets were the columns' means
    scenarios: Any  # `Paths`, or a table's columns of numbers
    shown: tuple[str, ...] = eqx.field(static=True)  # the labels of those columns
    names: tuple[str, ...] | None = eqx.field(static=True)  # those that the beliefs could refer to

    def rows(self, beliefs: Sequence[Belief], eta: np.ndarray) -> list[np.ndarray]:
        """For each view, the values in each scenario that its multipliers act on."""
        if not beliefs:
            return list(np.asarray(self.scenarios, float).T[:, :, None])
        possible = np.asarray(self.log_prior) > -np.inf
        by_view = []
        for belief, quantity in zip(beliefs, self.quantities, strict=True):
            first = sum(each.shape[1] for each in by_view)
            found = _rows_and_twins(replace(belief, fn=None), padded(quantity, room_for(quantity)))
            rows, twins = (np.asarray(each, float)[: len(quantity)] for each in found)
            by_view.append(binding_rows(rows, twins, eta[first:], possible))
        return by_view


def kept_with_beliefs(scenarios: Any, names: tuple[str, ...] | None, log_prior: Array, quantities: Any) -> Kept:
    """Of `Paths`, or of a table's cells. Those are copied, since the user may go on to change them."""
    if isinstance(scenarios, Paths):
        return Kept(log_prior, quantities, scenarios, shown=(), names=names)
    count = scenarios.shape[1] if scenarios.ndim == 2 else 1
    labels = names or tuple(f"column {j}" for j in range(count))
    read = [numbers_in(column_of(scenarios, j)) for j in range(count)]
    shown = tuple(label for label, column in zip(labels, read, strict=True) if column is not None)
    numbers = np.reshape([column for column in read if column is not None], (len(shown), len(scenarios)))
    return Kept(log_prior, quantities, numbers.T, shown=shown, names=names)
