"""Models of a short rate."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled, in_one_order, indexed, on_host
from .._beliefs import Belief
from .._problem import Problem
from ._parameters import ANY, NOT_NEGATIVE, POSITIVE, Rule, by_expert, checked, shared

_MATURITIES: Rule = (
    lambda ts: ts.ndim == 1 and ts.size and ts[0] >= 0 and ts[-1] > 0 and np.all(np.diff(ts) > 0),
    "begin with a flat list of maturities that increase, none of them negative",
)
_RATES: Rule = (lambda rates: np.abs(rates) < 1), "hold rates as fractions: write 4% as 0.04"


class _Reversion(eqx.Module):
    speed: Array
    level: Array

    def __call__(self, t: Array, x: Array) -> Array:
        return self.speed * (self.level - x)


def vasicek(
    *,
    speed: Any,
    level: Any,
    volatility: Any,
    x0: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """dr = speed (level - r) dt + volatility dW, with the coordinate `"rate"`.

    `speed` and `level` may be lists, with one entry for each expert. The arguments from `x0` on are those of `Problem`.
    """
    speed, level, weights = in_one_order(speed=speed, level=level, weights=weights)
    return Problem(
        [_Reversion(*each) for each in by_expert(speed=(speed, NOT_NEGATIVE), level=(level, ANY))],
        weights,
        diffusion=shared(volatility, "volatility", POSITIVE),
        x0=shared(x0, "x0", ANY),
        horizon=horizon,
        beliefs=beliefs,
        start=start,
        names=["rate"],
    )


class _SquareRoot(eqx.Module):
    volatility: Array

    def __call__(self, t: Array, x: Array) -> Array:
        return self.volatility * jnp.sqrt(x)


def cir(
    *,
    speed: Any,
    level: Any,
    volatility: Any,
    x0: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """dr = speed (level - r) dt + volatility sqrt(r) dW, with the coordinate `"rate"`, which may reach zero.

    `speed` and `level` may be lists, with one entry for each expert. The arguments from `x0` on are those of `Problem`.
    """
    speed, level, weights = in_one_order(speed=speed, level=level, weights=weights)
    return Problem(
        [_Reversion(*each) for each in by_expert(speed=(speed, NOT_NEGATIVE), level=(level, NOT_NEGATIVE))],
        weights,
        diffusion=_SquareRoot(shared(volatility, "volatility", POSITIVE)),
        x0=shared(x0, "x0", NOT_NEGATIVE),
        horizon=horizon,
        beliefs=beliefs,
        start=start,
        names=["rate"],
        lower=0.0,
    )


def _forwards(curve: Any) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    """A broken line of forward rates that reprices each maturity. A jump in it would be one in the short rate."""
    if isinstance(curve, str) or not hasattr(curve, "__len__") or len(curve) != 2 or hasattr(curve, "iloc"):
        raise ValueError("`curve` must be a pair (maturities, zero_rates).")
    maturities, rates = checked(curve[0], "curve", _MATURITIES), checked(curve[1], "curve", _RATES)
    if rates.shape != maturities.shape:
        raise ValueError(f"`curve` needs one rate for each of {maturities.size} maturities, not shape {rates.shape}.")
    with on_host((maturities, rates)):
        return _broken_line(maturities, rates)


@compiled
def _broken_line(maturities: Array, rates: Array) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    ends = jnp.append(0, maturities)
    widths = jnp.diff(ends)
    # Each period's mean forward rate. A first maturity of 0 gives the short rate itself.
    means = rates + ends[:-1] * jnp.diff(rates, prepend=rates[0]) / jnp.where(widths > 0, widths, 1)
    between = (widths[1:] * means[:-1] + widths[:-1] * means[1:]) / (widths[1:] + widths[:-1])
    at_ends = jnp.concatenate([means[:1], between, means[-1:]])
    at_middles = 2 * means - (at_ends[:-1] + at_ends[1:]) / 2

    def interleaved(ends: Array, middles: Array) -> Array:
        return jnp.append(jnp.stack([ends[:-1], middles], axis=1), ends[-1])

    return interleaved(ends, ends[:-1] + widths / 2), interleaved(at_ends, at_middles)


class _HullWhiteDrift(eqx.Module):
    speed: Array
    volatility: Array
    knots: Float[Array, " knots"]
    forwards: Float[Array, " knots"]

    def __call__(self, t: Array, x: Array) -> Array:
        widths = jnp.diff(self.knots)
        slopes = jnp.append(jnp.diff(self.forwards) / jnp.where(widths > 0, widths, 1), 0)
        i = jnp.maximum(jnp.searchsorted(self.knots, t, side="right") - 1, 0)
        forward, speed = self.forwards[i] + slopes[i] * (t - self.knots[i]), jnp.where(self.speed > 0, self.speed, 1)
        variance = jnp.where(self.speed > 0, -jnp.expm1(-2 * speed * t) / (2 * speed), t * (1 - self.speed * t))
        return slopes[i] + self.speed * (forward - x) + self.volatility**2 * variance


def hull_white(
    *,
    speed: Any,
    volatility: Any,
    curve: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """dr = (theta(t) - speed r) dt + volatility dW, with the coordinate `"rate"`, and theta fitted to a curve.

    `speed` may be a list, with one entry for each expert, and each reprices the curve. The arguments from `horizon`
    on are those of `Problem`.

    The barycentre of several such experts does not reprice it. With speeds of 0.03 and 0.15, a volatility of 0.01 and a
    horizon of 30 years, its 20-year bond is about 1.4% too dear. Beliefs on the discount factors mend that, as in the
    manual's recipe.

    Args:
        curve: `(maturities, zero_rates)`, continuously compounded. Forward rates are continuous and piecewise linear
            between maturities, and flat after the last. The rate starts at the first zero rate.
    """
    speed, weights = in_one_order(speed=speed, weights=weights)
    volatility, (knots, forwards) = shared(volatility, "volatility", POSITIVE), _forwards(curve)
    return Problem(
        [_HullWhiteDrift(each, volatility, knots, forwards) for (each,) in by_expert(speed=(speed, NOT_NEGATIVE))],
        weights,
        diffusion=volatility,
        x0=indexed(forwards, (0,)),
        horizon=horizon,
        beliefs=beliefs,
        start=start,
        names=["rate"],
    )
