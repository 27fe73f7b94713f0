"""What every method shares: the models that are compared, the gaps of a path, and the evidence that comes of them.

A model is a weighting of the experts. Its drift is their weighted mean, and its jump measure their weighted geometric
mean. So one expert has a single weight of 1, and the average model has the problem's own weights.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import product
from ..._system import Dynamics

IMPOSSIBLE = -1e30  # stands for the logarithm of zero, and keeps derivatives finite
UNEXPLAINED = 100  # squared standard deviations, in a direction with no noise

_INSTANT = 2.0**-50  # the length of a gap between two observations at one time
_ROUNDING = 4  # spacings of floats
_DIVISORS = np.arange(1, 13)  # of the least jump, that are tried as the spacing of a lattice
_NATS, _SHARE = 0.05, 0.02  # the error allowed in a log ratio: this much, and this share of the ratio
_PROBABILITY = 0.015  # or, for a posterior, whatever moves no weight by more


class Gaps(NamedTuple):
    """The stretches between observations, or one of them."""

    time: Float[Array, "*gaps"]  # of the start
    length: Float[Array, "*gaps"]  # positive, though next to nothing where a time repeats
    start: Float[Array, "*gaps d"]
    end: Float[Array, "*gaps d"]

    @staticmethod
    def of(ts: Float[Array, " times"], xs: Float[Array, "times d"]) -> "Gaps":
        return Gaps(ts[:-1], jnp.maximum(jnp.diff(ts), _INSTANT), xs[:-1], xs[1:])

    @property
    def is_instant(self) -> Bool[Array, "*gaps"]:
        return self.length <= _INSTANT

    def rounding(self, speed: Float[Array, " d"]) -> Float[Array, " d"]:
        """How far one gap's end may lie from where a drift of this speed leads, by the rounding of states and times."""
        floats = jnp.finfo(self.start.dtype)
        size = jnp.abs(self.start) + jnp.abs(self.end) + jnp.abs(speed) * (jnp.abs(self.time) + self.length)
        return jax.lax.stop_gradient(_ROUNDING * floats.eps * size + floats.tiny**0.25)


def safe_log(value: Array) -> Array:
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), IMPOSSIBLE)


def is_whole(value: Array) -> Array:
    return jnp.abs(value - jnp.round(value)) < 1e-3


def lattice_spacing(changes: Float[Array, "2 cells"]) -> Float[Array, ""]:
    """The spacing of a lattice that holds these changes, at both ends of each cell; or zero if there is none."""
    spacings = jnp.min(jnp.abs(changes), where=changes != 0, initial=1e30) / _DIVISORS.astype(changes.dtype)
    fits = jnp.all(is_whole(changes[0] / spacings[:, None]) & (changes[0] == changes[1]), axis=1)
    return jax.lax.stop_gradient(jnp.where(jnp.any(fits), spacings[jnp.argmax(fits)], 0))


class Models(eqx.Module):
    """The models, on the user's own coordinates."""

    dynamics: Dynamics
    weights: Float[Array, "models experts"]

    def _weighted(self, values: Float[Array, "experts n"]) -> Float[Array, "models n"]:
        """An expert whom no model weights has no say, even with a value that is not finite."""
        values = jnp.broadcast_to(values, (self.weights.shape[1], values.shape[1]))
        is_heard = jnp.any(self.weights > 0, axis=0)
        return product(self.weights, jnp.where(is_heard[:, None] | jnp.isfinite(values), values, 0))

    def _geometric_mean(self, values: Float[Array, "experts n"]) -> Float[Array, "models n"]:
        is_zero = self._weighted((values <= 0).astype(values.dtype)) > 0
        return jnp.where(is_zero, 0, jnp.exp(self._weighted(jnp.log(jnp.where(values > 0, values, 1)))))

    def drifts(self, t: Array, x: Array) -> Float[Array, "models d"]:
        return self._weighted(self.dynamics.expert_drifts(t, x))

    def rates(self, t: Array, x: Array) -> Float[Array, "models sources"]:
        """The factors that turn each source's `masses` into rates of jumps."""
        before = self.dynamics.before_jump(x)
        parts = [self._geometric_mean(source.expert_rates(t, before)[:, None]) for source in self.dynamics.jumps]
        return jnp.concatenate(parts, axis=1)

    @property
    def owners(self) -> np.ndarray:
        """The source of each cell, where the cells of all the sources' sizes stand in one row."""
        counts = [source.sizes.lows.size for source in self.dynamics.jumps]
        return np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    @property
    def masses(self) -> Float[Array, "models cells"]:
        tables = [source.sizes.masses for source in self.dynamics.jumps]
        return jnp.concatenate([self._geometric_mean(table.reshape(len(table), -1)) for table in tables], axis=1)

    def changes(self, t: Array, x: Array) -> Float[Array, "2 cells d"]:
        """The change that a jump from x makes, at both ends of each cell."""
        before = self.dynamics.before_jump(x)
        parts = []
        for source in self.dynamics.jumps:
            ends = jnp.stack([source.sizes.lows, source.sizes.lows + source.sizes.widths])
            parts.append(jax.vmap(source.change, (None, None, 0))(t, before, ends.ravel()).reshape(2, -1, x.size))
        return jnp.concatenate(parts, axis=1)

    def changes_in(self, t: Array, x: Array, cell: Array) -> Float[Array, "2 d"]:
        """The same for one cell."""
        sources = self.dynamics.jumps
        low = jnp.concatenate([source.sizes.lows.ravel() for source in sources])[cell]
        width = jnp.concatenate([source.sizes.widths.ravel() for source in sources])[cell]
        before = self.dynamics.before_jump(x)
        ends = jnp.stack([low, low + width])
        by_source = jnp.stack([jax.vmap(source.change, (None, None, 0))(t, before, ends) for source in sources])
        return by_source[jnp.asarray(self.owners)[cell]]


def summed(log_densities: Float[Array, "gaps models"]) -> Float[Array, " models"]:
    """Each model's log likelihood, less a common constant. It is NaN if no model explains some gap."""
    log_densities = jnp.where(log_densities < IMPOSSIBLE / 2, -jnp.inf, log_densities)
    return jnp.sum(log_densities - jax.lax.stop_gradient(jnp.max(log_densities, axis=1, keepdims=True)), axis=0)


def apart(first: Float[Array, "*n models"], second: Float[Array, "*n models"], best: Array) -> Array:
    """How far two estimates differ on each model's log ratio to the `best`. Both may rule a model out."""
    difference = (first - first[..., best, None]) - (second - second[..., best, None])
    both_rule_out = (first < IMPOSSIBLE / 2) & (second < IMPOSSIBLE / 2)
    return jnp.where(both_rule_out, 0, jnp.abs(difference))


class Evidence(NamedTuple):
    log_likelihoods: Float[Array, " models"]  # less a common constant
    errors: Float[Array, " models"]  # in each one's difference from the greatest

    @staticmethod
    def of(fine: Float[Array, "gaps models"], coarse: Float[Array, "gaps models"]) -> "Evidence":
        """From the log densities at two resolutions."""
        found = summed(fine)
        return Evidence(found, jax.lax.stop_gradient(apart(found, summed(coarse), jnp.argmax(found))))

    def is_settled(self, prior: Float[Array, " models"] | None) -> Bool[Array, ""]:
        """Whether the errors are small enough for the ratios or, given a prior, for the posterior."""
        found, errors = jax.lax.stop_gradient(self)
        lead = jnp.max(found) - found
        is_close = jnp.all(jnp.isfinite(errors) & (errors <= _NATS + _SHARE * lead))
        if prior is None:
            return is_close
        logits = found + jnp.log(jax.lax.stop_gradient(prior))
        shifted = jax.nn.softmax(jnp.stack([logits + errors, logits - errors]))
        # An error that is a large share of a lead is itself too rough to go by.
        is_decided = jnp.all(errors <= 2 * _NATS + lead / 4)
        return is_close | (is_decided & jnp.all(jnp.abs(shifted - jax.nn.softmax(logits)) <= _PROBABILITY))
