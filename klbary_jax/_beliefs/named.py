"""Beliefs as risk managers state them, each reduced to bounds on expectations."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import as_floats, as_function, replace, require, statistics
from .belief import Belief, identity
from .targets import Baseline, Bounds, Relative, Target, as_bounds, as_target, resolve


def _pinned(value: Any, name: str, belief: str) -> Target:
    if value is None:
        raise ValueError(
            f"{belief} is an expectation only once `{name}` is held fixed. Pass `{name}=` with the value you "
            f"believe, or `{name}=Relative()` to keep the barycentre's."
        )
    return as_target(value, name)


def _require_bounds(belief: Belief, holds: Callable[[Any], Any], message: str) -> None:
    for bound in (belief.lower, belief.upper):
        if isinstance(bound, Array):
            require(bound, holds, message)


def _equal(value: Any, size: int) -> Bounds:
    return as_bounds(value, value, 0.0, size)


def _join(*parts: Bounds) -> Bounds:
    return Bounds(*(jnp.concatenate(column) for column in zip(*parts, strict=True)))


def _name_rows(names: list[str], size: int) -> list[str]:
    each = size // len(names)
    return [f" {name}" + (f"[{row}]" if each > 1 else "") for name in names for row in range(each)]


class Mean(Belief):
    """A belief on the mean of `fn(x)`, or of x itself. The keywords are those of `Terminal`."""

    def __init__(self, fn: Callable[..., Any] = identity, **target: Any) -> None:
        super().__init__(fn, **target)


class Probability(Belief):
    """A belief on the probability that `fn(x)` is true. The keywords are those of `Terminal`."""

    __init__ = Belief.__init__

    def __check_init__(self) -> None:
        possible = lambda p: np.isinf(p) | ((0 <= p) & (p <= 1))
        _require_bounds(self, possible, "The target of a Probability must lie between 0 and 1: write 40% as 0.4.")

    def rows(self, quantity: Array) -> Array:
        if quantity.dtype != bool:
            raise ValueError("Probability needs a function that returns booleans, such as lambda x: x < 0.")
        return quantity


class Variance(Belief):
    """A belief on the variance of `fn(x)`, or of x itself. It brings two rows: the mean and the variance.

    Args:
        mean: The mean, which is held fixed too: a number or a `Relative`. A variance alone is not an
            expectation, because the mean would move.
        **target: As for `Terminal`.
    """

    mean: Target
    power: ClassVar[int] = 1

    def __init__(self, fn: Callable[..., Any] = identity, *, mean: Any = None, **target: Any) -> None:
        super().__init__(fn, **target)
        kind = type(self).__name__
        self.mean = _pinned(mean, "mean", kind)
        _require_bounds(self, lambda v: v > 0, f"The target of a {kind} belief must be positive.")

    def rows(self, quantity: Array) -> Array:
        return jnp.concatenate([quantity, (quantity - _equal(self.mean, quantity.size).lower) ** 2])

    def bounds(self, size: int) -> Bounds:
        stated = super().bounds(size // 2)
        slope = self.power * stated.binding(jnp.zeros(size // 2)) ** (self.power - 1)
        lower = jnp.where(stated.lower > 0, jnp.maximum(stated.lower, 0) ** self.power, stated.lower)
        upper = jnp.where(stated.upper > 0, jnp.maximum(stated.upper, 0) ** self.power, stated.upper)
        spread = Bounds(lower, upper, slope * stated.uncertainty)
        return _join(_equal(self.mean, size // 2), spread)

    def suffixes(self, size: int) -> list[str]:
        return _name_rows(["mean", "variance"], size)

    def settled(self, baseline: Baseline) -> Self:
        mean, covariance = baseline.moments()
        variance = jnp.diag(covariance)
        spread = variance ** (1 / self.power)
        settled = self.with_bounds(spread, jnp.sqrt(variance))
        if settled.upper is not None:
            require(
                settled.upper,
                lambda v: ~(v <= 0),
                f"The Relative target of a {type(self).__name__} must settle above 0.",
            )
        return replace(settled, mean=resolve(self.mean, mean, jnp.sqrt(variance)))


class Volatility(Variance):
    """`Variance`, with the target stated as a standard deviation. It is not annualised."""

    power: ClassVar[int] = 2


def _as_level(level: Any) -> Array:
    level = as_floats(level, "level")
    require(level, lambda p: (p.ndim == 0) & (p > 0) & (p < 1), "`level` must be one number between 0 and 1.")
    return level


class Quantile(Belief):
    """A belief on the `level` quantile of `fn(x)`. With `fn` a loss, this is its value at risk.

    Its row is the probability of lying at or below the target, so `uncertainty` is a probability.
    The other keywords are those of `Terminal`.
    """

    level: Array
    exact: bool = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any] = identity, *, level: Any, **target: Any) -> None:
        super().__init__(fn, **target)
        self.level = _as_level(level)
        self.exact = target.get("equals") is not None

    def rows(self, quantity: Array) -> Array:
        return jnp.concatenate([quantity <= _equal(side.threshold, quantity.size).lower for side in _sides(self)])

    def bounds(self, size: int) -> Bounds:
        sides = _sides(self)
        return _join(*(as_bounds(side.least, side.most, self.uncertainty, size // len(sides)) for side in sides))

    def suffixes(self, size: int) -> list[str]:
        return _name_rows([side.label for side in _sides(self)], size)

    def settled(self, baseline: Baseline) -> Self:
        values, weights = baseline.scenarios()
        return self.with_bounds(
            statistics.quantile(values, weights, self.level), jnp.sqrt(jnp.diag(baseline.moments()[1]))
        )


class _Side(NamedTuple):
    label: str
    threshold: Any
    least: Any  # probability at or below it
    most: Any


def _sides(belief: Quantile) -> list[_Side]:
    if belief.exact:
        return [_Side("P(below)", belief.lower, belief.level, belief.level)]
    lower = _Side("P(below at_least)", belief.lower, None, belief.level)
    upper = _Side("P(below at_most)", belief.upper, belief.level, None)
    return [side for side in (lower, upper) if side.threshold is not None]


class Shortfall(Belief):
    """A belief on the expected shortfall of the loss `fn(x)`: its mean beyond the `level` quantile.

    It brings two rows: the probability of exceeding the value at risk, and the shortfall.

    Args:
        level: Such as 0.975.
        value_at_risk: The `level` quantile of the loss, which is held fixed too: a number or a `Relative`.
        **target: As for `Terminal`.
    """

    level: Array
    value_at_risk: Target

    def __init__(
        self, fn: Callable[..., Any] = identity, *, level: Any, value_at_risk: Any = None, **target: Any
    ) -> None:
        super().__init__(fn, **target)
        self.level = _as_level(level)
        self.value_at_risk = _pinned(value_at_risk, "value_at_risk", "Shortfall")

    def rows(self, quantity: Array) -> Array:
        threshold = _equal(self.value_at_risk, quantity.size).lower
        beyond = quantity > threshold
        return jnp.concatenate([beyond, threshold + beyond * (quantity - threshold) / (1 - self.level)])

    def bounds(self, size: int) -> Bounds:
        return _join(_equal(1 - self.level, size // 2), super().bounds(size // 2))

    def suffixes(self, size: int) -> list[str]:
        return _name_rows(["P(beyond VaR)", "shortfall"], size)

    def settled(self, baseline: Baseline) -> Self:
        values, weights = baseline.scenarios()
        deviation = jnp.sqrt(jnp.diag(baseline.moments()[1]))
        threshold = resolve(self.value_at_risk, statistics.quantile(values, weights, self.level), deviation)
        return replace(
            self.with_bounds(statistics.shortfall(values, weights, self.level), deviation), value_at_risk=threshold
        )


def thresholds(belief: Belief, size: int) -> Array:
    """The level that each row of a quantile or a shortfall is about, and NaN for other rows."""
    if isinstance(belief, Quantile):
        sides = _sides(belief)
        return jnp.concatenate([_equal(side.threshold, size // len(sides)).lower for side in sides])
    if isinstance(belief, Shortfall):
        return jnp.append(_equal(belief.value_at_risk, size // 2).lower, jnp.full(size // 2, jnp.nan))
    return jnp.full(size, jnp.nan)


class Correlation(Belief):
    """A belief on the correlation of the two values that `fn(x)` returns. It brings five rows.

    Args:
        means: The two means, which are held fixed too, or a `Relative`.
        volatilities: The two standard deviations, likewise.
        **target: As for `Terminal`.
    """

    means: Target
    volatilities: Target

    def __init__(
        self, fn: Callable[..., Any] = identity, *, means: Any = None, volatilities: Any = None, **target: Any
    ) -> None:
        super().__init__(fn, **target)
        self.means = _pinned(means, "means", "Correlation")
        self.volatilities = _pinned(volatilities, "volatilities", "Correlation")
        if not isinstance(self.volatilities, Relative):
            require(self.volatilities, lambda v: v > 0, "`volatilities` must be positive.")
        _require_bounds(self, lambda c: abs(c) < 1, "The target of a Correlation must lie between -1 and 1.")

    def rows(self, quantity: Array) -> Array:
        if quantity.size != 2:
            raise ValueError(f"Correlation needs a function that returns two values, not {quantity.size}.")
        centred = quantity - _equal(self.means, 2).lower
        scaled = centred / _equal(self.volatilities, 2).lower
        return jnp.concatenate([quantity, centred**2, scaled[:1] * scaled[1:]])

    def bounds(self, size: int) -> Bounds:
        volatilities = _equal(self.volatilities, 2).lower
        return _join(_equal(self.means, 2), _equal(volatilities * jnp.abs(volatilities), 2), super().bounds(1))

    def suffixes(self, size: int) -> list[str]:
        return [*_name_rows(["mean", "variance"], 4), " correlation"]

    def settled(self, baseline: Baseline) -> Self:
        mean, covariance = baseline.moments()
        deviation = jnp.sqrt(jnp.diag(covariance))
        volatilities = resolve(self.volatilities, deviation, deviation)
        require(volatilities, lambda v: ~(v <= 0), "The Relative `volatilities` of a Correlation must settle above 0.")
        return replace(
            self.with_bounds(covariance[0, 1] / jnp.prod(deviation), jnp.ones(())),
            means=resolve(self.means, mean, deviation),
            volatilities=volatilities,
        )


class TimeAverage(Belief):
    """A belief on the mean over time of `fn(x)`, or of x itself. The keywords are those of `Terminal`."""

    running: ClassVar[bool] = True

    def __init__(self, fn: Callable[..., Any] = identity, **target: Any) -> None:
        super().__init__(fn, **target)

    def quantity(self, t: Array, x: Array, span: Array) -> Array:
        return super().quantity(t, x, span) / span


class TimeBelow(Belief):
    """A belief on the time, in the horizon's units, that `fn(x)` or x itself spends below a barrier.

    `barrier` is a number or a function of t. The other keywords are those of `Terminal`.
    """

    barrier: Array | Callable[[Array], Any]
    running: ClassVar[bool] = True

    def __init__(self, fn: Callable[..., Any] = identity, *, barrier: Any, **target: Any) -> None:
        super().__init__(fn, **target)
        self.barrier = as_function(barrier, "barrier") if callable(barrier) else as_floats(barrier, "barrier")

    def quantity(self, t: Array, x: Array, span: Array) -> Array:
        barrier = self.barrier(t) if callable(self.barrier) else self.barrier
        return jnp.ravel(jnp.asarray(self.fn(*self.arguments(t, x))) < barrier)
