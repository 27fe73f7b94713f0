"""Models of a stock's price."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base import in_one_order, vector_by_label
from .._beliefs import Belief
from .._problem import Affine, Problem
from ._parameters import ANY, CORRELATION, NOT_NEGATIVE, POSITIVE, Rule, by_expert, checked, shared

_HESTON_START: Rule = (
    lambda x0: x0.shape == (2,) and x0[0] > 0 and x0[1] >= 0,
    "be [price, variance], with a positive price and a variance that is not negative",
)


def black_scholes(
    *,
    growth: Any,
    volatility: Any,
    x0: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """dS = growth S dt + volatility S dW, with the coordinate `"price"`.

    `growth` may be a list, with one entry for each expert. The arguments from `x0` on are those of `Problem`.
    """
    growth, weights = in_one_order(growth=growth, weights=weights)
    return Problem(
        [Affine(rate) for (rate,) in by_expert(growth=(growth, ANY))],
        weights,
        diffusion=Affine(shared(volatility, "volatility", POSITIVE)),
        x0=shared(x0, "x0", POSITIVE),
        horizon=horizon,
        beliefs=beliefs,
        start=start,
        names=["price"],
        lower=0.0,
    )


class _HestonDrift(eqx.Module):
    growth: Array
    speed: Array
    level: Array

    def __call__(self, t: Array, x: Array) -> Array:
        return jnp.stack([self.growth * x[0], self.speed * (self.level - x[1])])


class _HestonDiffusion(eqx.Module):
    volatility: Array
    correlation: Array

    def __call__(self, t: Array, x: Array) -> Array:
        own = jnp.sqrt(1 - self.correlation**2)
        return jnp.sqrt(x[1]) * jnp.array([[x[0] * own, x[0] * self.correlation], [0, self.volatility]])


def heston(
    *,
    growth: Any,
    speed: Any,
    level: Any,
    volatility: Any,
    correlation: Any,
    x0: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """dS = growth S dt + sqrt(v) S dW and dv = speed (level - v) dt + volatility sqrt(v) dB.

    The coordinates are `"price"` and `"variance"`, and `correlation` is that of W and B. `growth`, `speed` and
    `level` may be lists, with one entry for each expert. The arguments from `x0` on are those of `Problem`.
    """
    growth, speed, level, weights = in_one_order(growth=growth, speed=speed, level=level, weights=weights)
    experts = by_expert(growth=(growth, ANY), speed=(speed, NOT_NEGATIVE), level=(level, NOT_NEGATIVE))
    return heston_model(
        experts, volatility, correlation, x0, horizon=horizon, weights=weights, beliefs=beliefs, start=start
    )


def heston_model(
    experts: Sequence[tuple[Array, ...]], volatility: Any, correlation: Any, x0: Any, **rest: Any
) -> Problem:
    """From each expert's growth, speed and level."""
    names = ["price", "variance"]
    x0 = vector_by_label(x0, names, "x0", "the model's coordinates")
    noise = shared(volatility, "volatility", POSITIVE), shared(correlation, "correlation", CORRELATION)
    model = {"diffusion": _HestonDiffusion(*noise), "x0": checked(x0, "x0", _HESTON_START), "lower": 0.0}
    return Problem([_HestonDrift(*each) for each in experts], names=names, **model, **rest)
