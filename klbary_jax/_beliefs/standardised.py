"""Beliefs on moments of standardised values, which pin both the means and the standard deviations."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base import replace, require
from .belief import identity
from .named import name_rows, require_bounds
from .pinned import Moves, Pinned, mean_and_deviation
from .targets import Baseline, Bounds, Relative, Target, as_bounds, joined, resolve

_OFF_CENTRE = 0.2  # standard deviations


def _spread(pinned: Array, mean: Array, square: Array) -> Array:
    """The standard deviation, from the mean square about another point."""
    return jnp.sqrt(jnp.maximum(square - (mean - pinned) ** 2, 1e-6 * square))


class Correlation(Pinned):
    """A belief on the correlation of the two values that `fn(x)` returns. It brings five rows.

    Args:
        means: Two numbers or a `Relative` hold the means too. Left out, they go where the divergence is least.
        volatilities: The two standard deviations, likewise.
        **target: As for `Terminal`.
    """

    means: Target | None
    volatilities: Target | None
    around: Array | None = eqx.field(repr=False)  # the correlation that its row is expanded about
    by_date: ClassVar[dict[str, int]] = Pinned.by_date | {"means": 1, "volatilities": 1}

    def __init__(
        self, fn: Callable[..., Any] = identity, *, means: Any = None, volatilities: Any = None, **target: Any
    ) -> None:
        super().__init__(fn, **target)
        self._hold(means=means, volatilities=volatilities, around=None if volatilities is None else 0.0)
        if not isinstance(self.volatilities, Relative | None):
            require(self.volatilities, lambda v: v > 0, "`volatilities` must be positive.")
        require_bounds(self, lambda c: abs(c) < 1, "The target of a Correlation must lie between -1 and 1.")

    def rows(self, quantity: Array) -> Array:
        if quantity.size != 2:
            raise ValueError(f"Correlation needs a function that returns two values, not {quantity.size}.")
        centred = quantity - self._pin("means", 2)
        scaled = centred / self._pin("volatilities", 2)
        product = scaled[:1] * scaled[1:]
        if "around" in self.free:
            product -= self._pin("around", 1) * (jnp.sum(scaled**2) / 2 - 1)
        return jnp.concatenate([quantity, centred**2, product])

    def bounds(self, size: int) -> Bounds:
        volatilities = self._pin("volatilities", 2)
        held = self._held("means", self._pin("means", 2)), self._held("volatilities", volatilities * abs(volatilities))
        return joined(*held, super().bounds(1))

    def suffixes(self, size: int) -> list[str]:
        return [*name_rows(["mean", "variance"], 4), " correlation"]

    def settled(self, baseline: Baseline) -> Self:
        mean, covariance = baseline.moments()
        deviation = jnp.sqrt(jnp.diag(covariance))
        if (volatilities := resolve(self.volatilities, deviation, deviation)) is not None:
            message = "The Relative `volatilities` of a Correlation must settle above 0."
            require(volatilities, lambda v: ~(v <= 0), message)
        return replace(
            self.with_bounds(covariance[0, 1] / jnp.prod(deviation), jnp.ones(())),
            means=resolve(self.means, mean, deviation),
            volatilities=volatilities,
        )

    def guess(self, values: Array, weights: Array) -> dict[str, Array]:
        means, volatilities = mean_and_deviation(values, weights)
        return {"means": means, "volatilities": volatilities, "around": jnp.zeros(1)}

    def moves(self, achieved: Array, scenarios: tuple[Array, Array] | None) -> Moves:
        means, spread = self._pin("means", 2), _spread(self._pin("means", 2), achieved[:2], achieved[2:4])
        return {
            "means": (achieved[:2] - means, spread),
            "volatilities": (spread - self._pin("volatilities", 2), spread),
            "around": (achieved[4:] - self._pin("around", 1), jnp.ones(1)),
        }

    def starts(self, achieved: Array, offset: float) -> dict[str, Array]:
        return {"around": self._aim(achieved[4:])}


class Skewness(Pinned):
    """A belief on the skewness of `fn(x)`, or of x itself. It brings three rows: mean, variance and skewness.

    Args:
        mean: A number or a `Relative` holds the mean too. Left out, it goes where the divergence is least.
        volatility: The standard deviation, likewise.
        **target: As for `Terminal`.
    """

    mean: Target | None
    volatility: Target | None
    around: Array | None = eqx.field(repr=False)  # the standardised moments that its rows are expanded about
    order: ClassVar[int] = 3
    by_date: ClassVar[dict[str, int]] = Pinned.by_date | {"mean": 0, "volatility": 0}

    def __init__(
        self, fn: Callable[..., Any] = identity, *, mean: Any = None, volatility: Any = None, **target: Any
    ) -> None:
        super().__init__(fn, **target)
        self._hold(mean=mean, volatility=volatility, around=None if mean is None or volatility is None else 0.0)
        if not isinstance(self.volatility, Relative | None):
            require(self.volatility, lambda v: v > 0, "`volatility` must be positive.")

    def rows(self, quantity: Array) -> Array:
        n = quantity.size
        centred, around = quantity - self._pin("mean", n), self._pin("around", (self.order - 2) * n).reshape(-1, n)
        z, below, rows = centred / self._pin("volatility", n), [1.0, *around], []
        for k in range(3, self.order + 1):
            shift, stretch = k * below[k - 3] * z, k / 2 * around[k - 3] * (z**2 - 1)
            rows.append(z**k - shift * ("mean" in self.free) - stretch * ("volatility" in self.free))
        return jnp.concatenate([quantity, centred**2, *rows])

    def bounds(self, size: int) -> Bounds:
        n = size // self.order
        held = self._held("mean", self._pin("mean", n)), self._held("volatility", self._pin("volatility", n) ** 2)
        return joined(*held, as_bounds(None, None, 0.0, (self.order - 3) * n), super().bounds(n))

    def suffixes(self, size: int) -> list[str]:
        return name_rows(["mean", "variance", "skewness", "kurtosis"][: self.order], size)

    def settled(self, baseline: Baseline) -> Self:
        (values, weights), (mean, covariance) = baseline.scenarios(), baseline.moments()
        deviation, own = jnp.sqrt(jnp.diag(covariance)), self.guess(values, weights)["around"][-mean.size :]
        held = {
            "mean": resolve(self.mean, mean, deviation),
            "volatility": resolve(self.volatility, deviation, deviation),
        }
        return replace(self.with_bounds(own, jnp.ones(())), **held)

    def guess(self, values: Array, weights: Array) -> dict[str, Array]:
        mean, volatility = mean_and_deviation(values, weights)
        around = [weights @ ((values - mean) / volatility) ** k for k in range(3, self.order + 1)]
        return {"mean": mean, "volatility": volatility, "around": jnp.concatenate(around)}

    def moves(self, achieved: Array, scenarios: tuple[Array, Array] | None) -> Moves:
        n = achieved.size // self.order
        (mean, square, shapes), pinned = jnp.split(achieved, [n, 2 * n]), self._pin("mean", n)
        spread = _spread(pinned, mean, square)
        return {
            "mean": (mean - pinned, spread),
            "volatility": (spread - self._pin("volatility", n), spread),
            "around": (shapes - self._pin("around", shapes.size), 1 + jnp.abs(shapes)),
        }

    def starts(self, achieved: Array, offset: float) -> dict[str, Array]:
        n = achieved.size // self.order
        # Off centre, since a symmetric model's optimum need not be symmetric.
        mean = achieved[:n] + _OFF_CENTRE * jnp.sqrt(achieved[n : 2 * n]) * (self.order == 4)
        return {"mean": mean, "around": jnp.append(achieved[2 * n : -n], self._aim(achieved[-n:]))}


class Kurtosis(Skewness):
    """Like `Skewness`, for the kurtosis, which is 3 for a normal law. It brings a fourth row."""

    order: ClassVar[int] = 4
