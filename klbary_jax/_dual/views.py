"""Named beliefs on a sample: their relative targets, their free values, and the tilt that meets them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import compiled, is_traced, moments
from .._beliefs import Belief, Distribution, all_bounds, has_relative, named_in_errors
from .pins import Beliefs, Trial, find_pins, guessed
from .ties import retied, untied
from .tilting import Tilted, tilt


class Sampled(NamedTuple):
    """What each belief is about, in each scenario."""

    quantities: tuple[Float[Array, "scenarios n"], ...]
    log_prior: Float[Array, " scenarios"]
    ready: tuple[bool, ...]  # those that are the belief's rows already
    chances: tuple[bool, ...] | None = None  # the rows that are probabilities, if their types do not show it


def _rows(beliefs: Sequence[Belief], sampled: Sampled) -> list[Array]:
    found = []
    for j, (belief, quantity, ready) in enumerate(zip(beliefs, sampled.quantities, sampled.ready, strict=True)):
        with named_in_errors(j):
            found.append(quantity if ready else jax.vmap(belief.rows)(quantity))
            belief.bounds(found[-1].shape[1])
    return found


def row_counts(beliefs: Beliefs, sampled: Sampled) -> tuple[int, ...]:
    return tuple(rows.shape[1] for rows in jax.eval_shape(lambda: _rows(beliefs, sampled)))


@compiled
def tilt_to(beliefs: Beliefs, sampled: Sampled, **options: Any) -> Tilted:
    rows = _rows(beliefs, sampled)
    kinds = ([each.dtype == bool or belief.binned] * each.shape[1] for belief, each in zip(beliefs, rows, strict=True))
    bounds = all_bounds(beliefs, [each.shape[1] for each in rows], sampled.chances or sum(kinds, []))
    if not options.get("given"):
        values = jnp.concatenate([each.astype(float) for each in rows], axis=1)
        return tilt(values, sampled.log_prior, bounds, **options)
    values, bounds, twins = untied(beliefs, sampled.quantities, rows, bounds, sampled.log_prior > -jnp.inf)
    return retied(tilt(values, sampled.log_prior, bounds, **options), twins)


def as_trial(found: Tilted, sampled: Sampled) -> Trial:
    return Trial(found.divergence, found.achieved, found.status.ok, (sampled.quantities, jnp.exp(found.log_weights)))


def pins_on(beliefs: Beliefs, sampled: Sampled, **options: Any) -> Beliefs:
    beliefs = guessed(beliefs, sampled.quantities, jax.nn.softmax(sampled.log_prior))
    solve = lambda beliefs: as_trial(tilt_to(beliefs, sampled, **options), sampled)
    return find_pins(beliefs, row_counts(beliefs, sampled), solve, is_traced((beliefs, sampled)) or options["traced"])


_fitted = compiled(Distribution.fitted)


class _Prior(NamedTuple):
    values: Array
    weights: Array

    def moments(self) -> tuple[Array, Array]:
        return moments(self.values, self.weights)

    def scenarios(self) -> tuple[Array, Array]:
        return self.values, self.weights


def settled_on(beliefs: Beliefs, sampled: Sampled) -> Beliefs:
    """With relative targets taken from the prior, and each law fitted to where the scenarios reach."""

    def settled(belief: Belief, quantity: Array) -> Belief:
        if not (has_relative(belief) or isinstance(belief, Distribution)):
            return belief
        prior = _Prior(quantity.astype(float), jax.nn.softmax(sampled.log_prior))
        return _fitted(belief, *prior) if isinstance(belief, Distribution) else belief.settled(prior)

    return tuple(map(settled, beliefs, sampled.quantities))
