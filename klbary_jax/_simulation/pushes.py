"""The one search over pushes of the noise. It finds heavy tails, rare events and lost modes.

A *push* stands in for the Brownian motion: a path that is straight within each of a few blocks of time. It is measured
in standard deviations, so that a push of z in every block ends z sqrt(T) away. Noise comes near it with a log density
of minus its *action*, z^2 / 2 (Schilder's theorem).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from .grids import TimeGrid

BLOCKS = 16  # of time: freer paths, against more numbers to search over

Pushes = Float[Array, "starts blocks m"]
Score = Callable[[Pushes], tuple[Float[Array, " starts"], Any]]  # what to raise, and anything else to report


def block_of(horizon: Float[Array, ""], t: Float[Array, "*times"]) -> Int[Array, "*times"]:
    return jnp.minimum((t / horizon * BLOCKS + 1e-3).astype(int), BLOCKS - 1)


def increments(grid: TimeGrid, pushes: Pushes) -> Float[Array, "steps starts m"]:
    """The noise that `simulate` takes."""
    rates = jnp.moveaxis(pushes[:, block_of(grid.ts[-1], grid.starts.t)], 1, 0) / jnp.sqrt(grid.ts[-1])
    return rates * grid.dts[:, None, None]


def as_pushes(grid: TimeGrid, noise: Float[Array, "steps paths m"]) -> Pushes:
    """The pushes that end each block where this noise does."""
    blocks = jax.nn.one_hot(block_of(grid.ts[-1], grid.starts.t), BLOCKS)
    return jnp.einsum("tb,tpm->pbm", blocks, noise) * BLOCKS / jnp.sqrt(grid.ts[-1])


def action(pushes: Any) -> Any:
    return (pushes**2).sum(axis=(-2, -1)) / (2 * BLOCKS)


def _unit(pushes: Pushes) -> Pushes:
    """Scaled to one standard deviation."""
    pushes /= jnp.max(jnp.abs(pushes), axis=(1, 2), keepdims=True)  # so that the squares do not overflow
    return pushes * jax.lax.rsqrt(2 * action(pushes))[:, None, None]


class Rule(NamedTuple):
    """How a search moves: `step(pushes, scores, slopes, state)` gives the next pushes and state."""

    step: Callable[[Pushes, Array, Pushes, Any], tuple[Pushes, Any]]
    begin: Callable[[Pushes], Any] = lambda pushes: None


def on_spheres(radii: Float[Array, " starts"]) -> Rule:
    """Towards the highest score at a given action, by conditional gradients: each push turns to its slope."""

    def step(pushes: Pushes, scores: Array, slopes: Pushes, state: None) -> tuple[Pushes, None]:
        turned = radii[:, None, None] * _unit(slopes)
        return jnp.where(jnp.all(jnp.isfinite(turned), axis=(1, 2), keepdims=True), turned, pushes), None

    return Rule(step)


def to_level(furthest: float, past: float) -> Rule:
    """Towards the least action at which the score reaches 0, by repeated linearising (Hasofer and Lind).

    It aims `past` standard deviations beyond that level, and no more than `furthest` out.
    """

    def step(pushes: Pushes, scores: Array, slopes: Pushes, state: None) -> tuple[Pushes, None]:
        heading, along = _unit(slopes), lambda pushes: jnp.sum(slopes * pushes, axis=(1, 2))
        return (jnp.minimum((along(pushes) - scores) / along(heading), furthest) + past)[:, None, None] * heading, None

    return Rule(step)


def uphill(rates: Float[Array, " starts"], rounds: int) -> Rule:
    """Towards a local peak of the score, by Adam with a falling rate."""
    rate = optax.cosine_decay_schedule(1.0, rounds)
    optimiser = optax.chain(optax.zero_nans(), optax.clip(1.0), optax.adam(rate, b1=0.7, b2=0.9))

    def step(pushes: Pushes, scores: Array, slopes: Pushes, state: Any) -> tuple[Pushes, Any]:
        changes, state = optimiser.update(-slopes, state)
        return pushes + rates[:, None, None] * jnp.asarray(changes), state

    return Rule(step, optimiser.init)


def search_pushes(score: Score, starts: Pushes, rule: Rule, rounds: int) -> tuple[Pushes, Any]:
    """The last pushes, and what `score` reported in each round. Each start is a search of its own."""

    def one_round(carry: tuple[Pushes, Any], _: None) -> tuple[tuple[Pushes, Any], Any]:
        scores, pull_back, report = jax.vjp(score, carry[0], has_aux=True)
        return rule.step(carry[0], scores, pull_back(jnp.ones_like(scores))[0], carry[1]), report

    (pushes, _), reports = jax.lax.scan(one_round, (starts, rule.begin(starts)), None, rounds)
    return pushes, reports
