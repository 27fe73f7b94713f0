"""Conditional beliefs. E[f | A] = c is the plain belief E[1_A (f - c)] = 0, which leaves the chance of A free."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import Status, as_function, detached, finite, is_traced, mean_and_error, replace
from .belief import Belief
from .targets import Baseline, Bounds, as_bounds, each_of, joined


class Condition(NamedTuple):
    exact: bool  # whether the target is an equality
    is_event: bool
    is_bare: bool  # whether the belief was given no function


def require_event(values: Array) -> Array:
    if values.dtype != bool:
        raise ValueError("Probability needs a function that returns booleans, such as lambda x: x < 0.")
    return values


def _joint_values(fn: Callable[..., Any], given: Callable[..., Any], is_event: bool, *args: Any) -> Array:
    holds, values = jnp.ravel(jnp.asarray(given(*args))), jnp.ravel(jnp.asarray(fn(*args)))
    if holds.dtype != bool or holds.size != 1:
        raise ValueError(f"`given` must return one boolean, not {holds.size} of type {holds.dtype}.")
    return jnp.append(jnp.where(holds, require_event(values) if is_event else values, 0.0), holds)


def jointly(fn: Callable[..., Any], given: Any, is_event: bool) -> Callable[..., Any]:
    """The function whose values are 1_A f, and then 1_A."""
    if not callable(given):
        raise ValueError(f"`given` must be a function of the belief's own arguments, not {given!r:.80}.")
    return as_function(functools.partial(_joint_values, fn, given, is_event), "fn")


class Conditional(Belief):
    """A `Mean` or a `Probability` with `given`, in a problem. It has rows for each bound, and a free one for P(A)."""

    condition: Condition = eqx.field(static=True, repr=False)

    @staticmethod
    def of_belief(belief: Belief) -> "Conditional":
        return replace(object.__new__(Conditional), **{name: getattr(belief, name) for name in vars(belief)})

    @property
    def _sides(self) -> dict[str, Any]:
        sides = {"equals": self.lower} if self.condition.exact else {"at_least": self.lower, "at_most": self.upper}
        return {side: target for side, target in sides.items() if target is not None}

    def _count(self, size: int) -> int:
        return (size - 1) // len(self._sides)

    def targets(self, size: int) -> Float[Array, " rows"]:
        """The c of each row, and 0 for the last."""
        return finite(jnp.concatenate([*(each_of(c, self._count(size)) for c in self._sides.values()), jnp.zeros(1)]))

    def rows(self, quantity: Array) -> Array:
        rows = jnp.append(jnp.tile(quantity[:-1], len(self._sides)), quantity[-1])
        return rows - self.targets(rows.size) * quantity[-1]

    def bounds(self, size: int) -> Bounds:
        def of_side(side: str, target: Array) -> Bounds:
            zero = jnp.where(jnp.isfinite(target), 0, detached(target))
            lower, upper = None if side == "at_most" else zero, None if side == "at_least" else zero
            found = as_bounds(lower, upper, self.uncertainty, target.size)
            # A probability's row lies between -c and 1 - c.
            return found.on_edges(-target, 1 - target, self.condition.is_event)

        sides = (of_side(side, each_of(target, self._count(size))) for side, target in self._sides.items())
        return joined(*sides, as_bounds(None, None, 0.0, 1))

    def suffixes(self, size: int) -> list[str]:
        values, several = super().suffixes(self._count(size)), len(self._sides) > 1
        return [*(f" {side}" * several + value for side in self._sides for value in values), " P(given)"]

    def notes(self, label: str) -> tuple[str, ...]:
        soft = not is_traced(self.uncertainty) and bool(np.any(np.asarray(self.uncertainty)))
        return (f"The uncertainty of {label} applies to its miss times the chance of its condition.",) * soft

    def settled(self, baseline: Baseline) -> Self:
        mean, covariance = baseline.moments()
        value, squares = mean[:-1] / mean[-1], (jnp.diag(covariance) + mean**2)[:-1] / mean[-1]
        return self.with_bounds(value, jnp.sqrt(jnp.maximum(squares - value**2, 0)))

    def estimates(self, rows: Float[Array, "paths rows"], weights: Float[Array, " paths"]) -> tuple[Array, Array]:
        """For each row but the last: E[f | A] in weighted scenarios, and its standard error."""
        weights *= rows[:, -1] > 0.5
        return mean_and_error((rows + self.targets(rows.shape[1]))[:, :-1], weights / jnp.sum(weights))


def flag_empty(status: Status, beliefs: Sequence[Belief], sizes: Sequence[int], achieved: Array) -> Status:
    """A condition of probability zero meets its row whatever the target."""
    chances = np.isin(np.arange(sum(sizes)) + 1, np.cumsum(sizes)[[isinstance(b, Conditional) for b in beliefs]])
    if not chances.any():
        return status
    empty = chances & (detached(achieved) < 4 * jnp.finfo(achieved.dtype).eps)
    # A search for such a row may also fail, and would name the wrong cause.
    astray = status.has("inaccurate", "infeasible", "infinite_multiplier", "not_converged")
    first = Status.fine(empty.size).flag("empty_condition", empty & (status.ok | astray), empty)
    return first.then(status)
