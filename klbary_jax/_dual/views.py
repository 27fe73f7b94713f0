"""Named beliefs on a sample: their relative targets, their free values, and the tilt that meets them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled, in_stages, is_traced, moments, statistics
from .._beliefs import Baseline, Belief, Distribution, all_bounds, has_relative, named_in_errors
from .pins import Beliefs, Trial, find_pins, guessed
from .ties import Untied, retied, untied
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


@compiled
def row_counts(beliefs: Beliefs, sampled: Sampled) -> tuple[int, ...]:
    """It is compiled only so that each form is traced once."""
    return tuple(rows.shape[1] for rows in _rows(beliefs, sampled))


@compiled
def _as_table(beliefs: Beliefs, sampled: Sampled, given: bool) -> Untied:
    rows = _rows(beliefs, sampled)
    kinds = ([each.dtype == bool or belief.binned] * each.shape[1] for belief, each in zip(beliefs, rows, strict=True))
    bounds = all_bounds(beliefs, [each.shape[1] for each in rows], sampled.chances or sum(kinds, []))
    if given:
        return untied(beliefs, sampled.quantities, rows, bounds, sampled.log_prior > -jnp.inf)
    return Untied(jnp.concatenate([each.astype(float) for each in rows], axis=1), bounds, np.zeros(0, np.int32))


_retied = compiled(retied)


@in_stages
def tilt_to(beliefs: Beliefs, sampled: Sampled, **options: Any) -> Tilted:
    """The tilt that meets the beliefs. All beliefs with as many rows share its program, which is slow to compile."""
    values, bounds, twins = _as_table(beliefs, sampled, options.get("given", False))
    found = tilt(values, sampled.log_prior, bounds, **options)
    return _retied(found, twins) if twins.size else found


def as_trial(found: Tilted, sampled: Sampled) -> Trial:
    return Trial(
        found.divergence,
        found.achieved,
        found.status.ok,
        (sampled.quantities, statistics.normalised(found.log_weights)),
    )


def pins_on(beliefs: Beliefs, sampled: Sampled, **options: Any) -> Beliefs:
    beliefs = guessed(beliefs, sampled.quantities, statistics.normalised(sampled.log_prior))
    solve = lambda beliefs: as_trial(tilt_to(beliefs, sampled, **options), sampled)
    return find_pins(beliefs, row_counts(beliefs, sampled), solve, is_traced((beliefs, sampled)) or options["traced"])


_fitted = compiled(Distribution.fitted)


@dataclasses.dataclass
class _Prior(Baseline):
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
        prior = _Prior(quantity.astype(float), statistics.normalised(sampled.log_prior))
        return _fitted(belief, *prior.scenarios()) if isinstance(belief, Distribution) else belief.settled(prior)

    return tuple(map(settled, beliefs, sampled.quantities))
