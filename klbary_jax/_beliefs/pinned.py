"""Beliefs that are expectations only once other values are pinned, as a variance is by its mean.

A value that the user leaves out is *free*. Its row then has no bounds, and the belief's own row is the first-order
expansion of the statistic about it. Where each free value is what the optimum gives back, the belief is met, and
no small move of that value lowers the divergence.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import is_traced, replace, require, statistics
from .belief import Belief, identity
from .named import OfTail, as_level, name_rows, require_bounds
from .targets import Baseline, Bounds, Target, as_bounds, as_target, each_of, joined, resolve

Moves = dict[str, tuple[Array, Array]]  # for each value: its change, and the unit in which that counts


class Pinned(Belief):
    free: tuple[str, ...] = eqx.field(static=True, repr=False)

    def _hold(self, **values: Any) -> None:
        self.free = tuple(name for name, value in values.items() if value is None)
        for name, value in values.items():
            setattr(self, name, None if value is None else self._on_its_dates(as_target(value, name)))

    def _pin(self, name: str, size: int) -> Array:
        return each_of(1.0 if (value := getattr(self, name)) is None else value, size)

    def _held(self, name: str, value: Array) -> Bounds:
        """Of the rows that hold a value."""
        return as_bounds(*((None, None) if name in self.free else (value, value)), 0.0, value.size)

    def _aim(self, value: Array) -> Array:
        """The value nearest to this one that the belief allows."""
        stated = Belief.bounds(self, value.size)
        return jnp.clip(value, stated.lower, stated.upper)

    def guess(self, values: Array, weights: Array) -> dict[str, Array]:
        """Each value, under these scenarios of the quantity."""
        raise NotImplementedError

    def moves(self, achieved: Array, scenarios: tuple[Array, Array] | None) -> Moves:
        """To the values of a model in which the rows have these means."""
        raise NotImplementedError

    def starts(self, achieved: Array, offset: float) -> dict[str, Array]:
        """Where to search from, given the means without this belief. Each `offset` may give another start."""
        return {}


def mean_and_deviation(values: Array, weights: Array) -> tuple[Array, Array]:
    mean, covariance = statistics.moments(values, weights)
    return mean, jnp.sqrt(jnp.diag(covariance))


class Variance(Pinned):
    """A belief on the variance of `fn(x)`, or of x itself. It brings two rows: the mean and the variance.

    Args:
        mean: A number or a `Relative` holds the mean too. Left out, it goes where the divergence is least.
        **target: As for `Terminal`.
    """

    mean: Target | None
    power: ClassVar[int] = 1
    by_date: ClassVar[dict[str, int]] = Belief.by_date | {"mean": 0}

    def __init__(self, fn: Callable[..., Any] = identity, *, mean: Any = None, **target: Any) -> None:
        super().__init__(fn, **target)
        self._hold(mean=mean)
        require_bounds(self, lambda v: v > 0, f"The target of a {type(self).__name__} belief must be positive.")

    def rows(self, quantity: Array) -> Array:
        return jnp.concatenate([quantity, (quantity - self._pin("mean", quantity.size)) ** 2])

    def _slope(self, stated: Bounds) -> Array | float:
        """What turns the target's uncertainty into the variance's."""
        return 1.0

    def bounds(self, size: int) -> Bounds:
        stated = super().bounds(size // 2)
        lower = jnp.where(stated.lower > 0, jnp.maximum(stated.lower, 0) ** self.power, stated.lower)
        upper = jnp.where(stated.upper > 0, jnp.maximum(stated.upper, 0) ** self.power, stated.upper)
        spread = as_bounds(lower, upper, self._slope(stated) * stated.uncertainty, size // 2)
        return joined(self._held("mean", self._pin("mean", size // 2)), spread)

    def suffixes(self, size: int) -> list[str]:
        return name_rows(["mean", "variance"], size)

    def settled(self, baseline: Baseline) -> Self:
        mean, covariance = baseline.moments()
        variance = jnp.diag(covariance)
        settled = self.with_bounds(variance ** (1 / self.power), jnp.sqrt(variance))
        if settled.upper is not None:
            message = f"The Relative target of a {type(self).__name__} must settle above 0."
            require(settled.upper, lambda v: ~(v <= 0), message)
        return replace(settled, mean=resolve(self.mean, mean, jnp.sqrt(variance)))

    def guess(self, values: Array, weights: Array) -> dict[str, Array]:
        return {"mean": mean_and_deviation(values, weights)[0]}

    def moves(self, achieved: Array, scenarios: tuple[Array, Array] | None) -> Moves:
        mean, square = jnp.split(achieved, 2)
        return {"mean": (mean - self._pin("mean", mean.size), jnp.sqrt(square))}

    def starts(self, achieved: Array, offset: float) -> dict[str, Array]:
        # A lower variance may be cheapest around any one peak.
        mean, square = jnp.split(achieved, 2)
        lowered = self.bounds(achieved.size).upper[mean.size :] < square
        return {"mean": mean + lowered * offset * jnp.sqrt(square)}


class Volatility(Variance):
    """`Variance`, with the target stated as a standard deviation. It is not annualised."""

    around: Array | None = eqx.field(repr=False)  # where a soft belief's volatility ends
    power: ClassVar[int] = 2

    def __init__(self, fn: Callable[..., Any] = identity, *, mean: Any = None, **target: Any) -> None:
        super().__init__(fn, mean=mean, **target)
        self.around = None
        self.free += ("around",) * bool(is_traced(self.uncertainty) or np.any(np.asarray(self.uncertainty)))

    def _slope(self, stated: Bounds) -> Array:
        if self.around is None:
            return 2 * stated.binding(jnp.zeros_like(stated.lower))
        # At this volatility, the cost of missing the variance rises as fast as that of missing the volatility.
        around = jnp.abs(self._pin("around", stated.lower.size))
        return jnp.sqrt(2 * around * (around + jnp.clip(around, stated.lower, stated.upper)))

    def guess(self, values: Array, weights: Array) -> dict[str, Array]:
        return dict(zip(("mean", "around"), mean_and_deviation(values, weights), strict=True))

    def moves(self, achieved: Array, scenarios: tuple[Array, Array] | None) -> Moves:
        spread = jnp.sqrt(jnp.split(achieved, 2)[1])
        return {**super().moves(achieved, scenarios), "around": (spread - self._pin("around", spread.size), spread)}


class Shortfall(Pinned, OfTail):
    """A belief on the expected shortfall of the loss `fn(x)`: its mean beyond the `level` quantile.

    It brings two rows: the probability of exceeding the value at risk, and the shortfall.

    Args:
        level: Such as 0.975.
        value_at_risk: A number or a `Relative` holds the `level` quantile of the loss too. Left out, it goes where
            the divergence is least.
        **target: As for `Terminal`.
    """

    value_at_risk: Target | None
    counts_below: ClassVar[bool] = False
    by_date: ClassVar[dict[str, int]] = Belief.by_date | {"value_at_risk": 0}

    def __init__(
        self, fn: Callable[..., Any] = identity, *, level: Any, value_at_risk: Any = None, **target: Any
    ) -> None:
        super().__init__(fn, **target)
        self.level = as_level(level)
        self._hold(value_at_risk=value_at_risk)
        self.ties = None

    @property
    def holds_quantile(self) -> bool:
        return not self.free

    def probing(self, value: Array) -> Self:
        return replace(self, lower=value, upper=value, value_at_risk=value, free=(), ties=None)

    def rows(self, quantity: Array) -> Array:
        threshold = self._pin("value_at_risk", quantity.size)
        beyond = self._is_beyond(quantity, threshold)
        return jnp.concatenate([beyond, threshold + beyond * (quantity - threshold) / (1 - self.level)])

    def across_ties(self, quantity: Array) -> Array:
        return super().across_ties(quantity) if self.free else quantity >= self._pin("value_at_risk", quantity.size)

    def bounds(self, size: int) -> Bounds:
        held = self._held("value_at_risk", each_of(1 - self.level, size // 2))
        return joined(self._on_its_side(held), super().bounds(size // 2))

    def suffixes(self, size: int) -> list[str]:
        return name_rows(["P(beyond VaR)", "shortfall"], size)

    def thresholds(self, size: int) -> Array:
        return jnp.append(self._pin("value_at_risk", size // 2), jnp.full(size // 2, jnp.nan))

    def settled(self, baseline: Baseline) -> Self:
        deviation = jnp.sqrt(jnp.diag(baseline.moments()[1]))
        quantile = baseline.quantile(self)
        settled = self.with_bounds(baseline.shortfall(self, quantile), deviation)
        return replace(settled, value_at_risk=resolve(self.value_at_risk, quantile, deviation))

    def guess(self, values: Array, weights: Array) -> dict[str, Array]:
        # A little inside, so that something lies beyond it.
        quantile = statistics.quantile(values, weights, self.level)
        return {"value_at_risk": quantile - 0.01 * mean_and_deviation(values, weights)[1]}

    def _excess(self, achieved: Array) -> tuple[Array, Array]:
        """The probability beyond the threshold, against the level's, and the mean excess there."""
        beyond, shortfall = jnp.split(achieved, 2)
        ratio = jnp.maximum(beyond / (1 - self.level), 1e-6)
        return ratio, jnp.abs(shortfall - self._pin("value_at_risk", ratio.size)) / ratio

    def moves(self, achieved: Array, scenarios: tuple[Array, Array] | None) -> Moves:
        ratio, excess = self._excess(achieved)
        change = excess * jnp.log(ratio)  # exact for an exponential tail
        if scenarios is not None:
            # The value at risk may lie on an atom, where the probability skips the level.
            direct = statistics.quantile(*scenarios, self.level) - self._pin("value_at_risk", ratio.size)
            change = jnp.where(jnp.abs(direct) < jnp.abs(change), direct, change)
        return {"value_at_risk": (change, excess)}

    def starts(self, achieved: Array, offset: float) -> dict[str, Array]:
        shortfall = jnp.split(achieved, 2)[1]
        threshold, rise = self._pin("value_at_risk", shortfall.size), self._aim(shortfall) - shortfall
        # A fall may come from the far tail alone, or move the whole tail. Its target must stay beyond the threshold.
        share = np.clip(0.5 + offset / 2.4, 0, 1)
        lowered = threshold + share * rise
        return {"value_at_risk": jnp.where(rise > 0, threshold + rise / 2, lowered)}


def free_values(belief: Belief) -> dict[str, Any]:
    return {name: getattr(belief, name) for name in belief.free} if isinstance(belief, Pinned) else {}
