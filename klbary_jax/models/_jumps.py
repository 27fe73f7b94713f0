"""Models with jumps."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array
from scipy.special import ndtr, ndtri

from .._base import Law, compiled, in_one_order, is_traced
from .._beliefs import Belief
from .._jumps import Jumps
from .._problem import Affine, Problem
from ._equity import heston_model
from ._parameters import ANY, NOT_NEGATIVE, POSITIVE, Rule, by_expert, shared


class _PriceChange(eqx.Module):
    """The first coordinate is multiplied by exp(z)."""

    def __call__(self, t: Array, x: Array, z: Array) -> Array:
        return x * jnp.expm1(z) * (jnp.arange(x.size) == 0).reshape(x.shape)


def _normal(mean: float, deviation: float) -> Law:
    """As `scipy.stats.norm`, which takes most of a second to import."""
    return Law(
        cdf=lambda x: ndtr((x - mean) / deviation),
        sf=lambda x: ndtr((mean - x) / deviation),
        ppf=lambda levels: mean + deviation * ndtri(levels),
        isf=lambda chances: mean - deviation * ndtri(chances),
        is_continuous=True,
    )


@compiled
def _between_jumps(growth: Array, rate: Array, mean: Array, volatility: Array) -> Array:
    return growth - rate * jnp.expm1(mean + volatility**2 / 2)


def _crashes(rate: Any, mean: Any, volatility: Any, **drift: tuple[Any, Rule]) -> tuple[Jumps, list[tuple[Array, ...]]]:
    """The jumps, and each expert's drift parameters. The first of those, the growth, gives up the jumps' share."""
    if is_traced((mean, volatility)):
        raise ValueError("The sizes are tabulated at once, so `jump_mean` and `jump_volatility` cannot be traced.")
    own = {"jump_mean": (mean, ANY), "jump_volatility": (volatility, NOT_NEGATIVE)}
    laws = [_normal(float(m), float(s)) if float(s) else float(m) for m, s in by_expert(**own)]
    experts = by_expert(rate=(rate, NOT_NEGATIVE), **own, **drift)
    drifts = [(_between_jumps(growth, rate, m, s), *rest) for rate, m, s, growth, *rest in experts]
    return Jumps([each[0] for each in experts], laws, _PriceChange()), drifts


def merton(
    *,
    growth: Any,
    volatility: Any,
    rate: Any,
    jump_mean: Any,
    jump_volatility: Any,
    x0: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """`black_scholes`, with jumps at `rate` that add a normal to the log price. `growth` includes them.

    All but `volatility` may be lists, with one entry for each expert. The arguments from `x0` on are `Problem`'s.
    """
    growth, rate, jump_mean, jump_volatility, weights = in_one_order(
        growth=growth, rate=rate, jump_mean=jump_mean, jump_volatility=jump_volatility, weights=weights
    )
    jumps, experts = _crashes(rate, jump_mean, jump_volatility, growth=(growth, ANY))
    model = {"diffusion": Affine(shared(volatility, "volatility", POSITIVE)), "x0": shared(x0, "x0", POSITIVE)}
    rest = {"horizon": horizon, "beliefs": beliefs, "start": start, "names": ["price"], "lower": 0.0, "jumps": [jumps]}
    return Problem([Affine(slope) for (slope,) in experts], weights, **model, **rest)


def bates(
    *,
    growth: Any,
    speed: Any,
    level: Any,
    volatility: Any,
    correlation: Any,
    rate: Any,
    jump_mean: Any,
    jump_volatility: Any,
    x0: Any,
    horizon: Any,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """`heston`, with the jumps of `merton` in its price."""
    growth, speed, level, rate, jump_mean, jump_volatility, weights = in_one_order(
        growth=growth,
        speed=speed,
        level=level,
        rate=rate,
        jump_mean=jump_mean,
        jump_volatility=jump_volatility,
        weights=weights,
    )
    drift = {"growth": (growth, ANY), "speed": (speed, NOT_NEGATIVE), "level": (level, NOT_NEGATIVE)}
    jumps, experts = _crashes(rate, jump_mean, jump_volatility, **drift)
    rest = {"horizon": horizon, "weights": weights, "beliefs": beliefs, "start": start, "jumps": [jumps]}
    return heston_model(experts, volatility, correlation, x0, **rest)


def compound_poisson(
    *,
    rate: Any,
    size: Any,
    horizon: Any,
    drift: Any = 0.0,
    x0: Any = 0.0,
    weights: Any = None,
    beliefs: Sequence[Belief] = (),
    start: Any = None,
) -> Problem:
    """The sum of claims that arrive at `rate` with the law `size`, and of a constant `drift`. Its name is `"loss"`.

    `rate` and `size` are as in `Jumps`, and the arguments from `x0` on are those of `Problem`.
    """
    if isinstance(size, dict):
        rate, size, weights = in_one_order(rate=rate, size=size, weights=weights)
    else:
        # A Series of sizes holds observations, and its labels name no experts.
        rate, weights = in_one_order(rate=rate, weights=weights)
    jumps = Jumps(rate, size)
    experts = [Affine(0.0, shared(drift, "drift", ANY))] * max(len(jumps.rate), len(jumps.size.masses))
    rest = {"horizon": horizon, "beliefs": beliefs, "start": start, "names": ["loss"], "jumps": [jumps]}
    return Problem(experts, weights, diffusion=0.0, x0=shared(x0, "x0", ANY), **rest)
