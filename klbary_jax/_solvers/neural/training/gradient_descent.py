"""Training by an optax optimiser on the model's own paths."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...._simulation import brownian, weigh
from ...._system import Clock, Steering
from .. import tuning
from ..model.policy import LearnedPolicy
from .batches import Batch, Setup, draw, raw_means, spread
from .loop import Entry, State, Trainer
from .multipliers import move_eta

_MUON = optax.contrib.muon(**tuning.MUON)


class Momentum(NamedTuple):
    optimiser: Any
    rate: Array
    since: Array  # the update at which the rate began to fall


def over_paths(fn: Any, clocks: Clock, *arrays: Array) -> Array:
    return jax.vmap(jax.vmap(fn, (None, *[0] * len(arrays))))(clocks, *arrays)


def _draw_with_slopes(setup: Setup, policy: LearnedPolicy, eta: Array, key: Array) -> tuple[Batch, Array]:
    """A batch, and the derivative of each log weight with respect to each Brownian increment."""
    system, grid = setup.system, setup.grid(key)
    noise = jax.vmap(brownian(system, key, grid, setup.num_paths, setup.mesh))(jnp.arange(grid.dts.size))

    def total(noise: Array) -> tuple[Array, Batch]:
        outcome, run = weigh(system, grid, noise, Steering(policy, system), record=lambda step: step.x)
        return jnp.sum(outcome.log_weights(eta)), Batch(grid, outcome, jnp.zeros(setup.num_paths), run.records, noise)

    slopes, batch = jax.grad(total, has_aux=True)(noise)
    return batch, slopes


class Descent(Trainer):
    """Steps down the variance of the log weight.

    With the paths held fixed, its gradient pairs each increment dW with the path's centred log weight. Where
    everything is continuous, integrating by parts turns that product into d(log w)/d(dW) dt, which has the
    same mean and no noise from other coordinates and earlier times. But it cannot see how modes are weighted, so
    `careful` steps, which are also shorter, take half of each.
    """

    optimiser: optax.GradientTransformation | None = eqx.field(static=True)  # `None` for the usual one
    tolerance: float = eqx.field(static=True)
    pathwise: bool = eqx.field(static=True)
    careful: bool = eqx.field(static=True, default=False, kw_only=True)

    usual_optimiser: ClassVar[optax.GradientTransformation] = _MUON
    chunk = tuning.DESCENT_CHUNK
    least_fall: ClassVar[float] = tuning.LEVEL_FALL
    default_steps = tuning.DESCENT_UPDATES

    @property
    def _optimiser(self) -> optax.GradientTransformation:
        return self.optimiser or self.usual_optimiser

    def begin(self, policy: LearnedPolicy) -> Momentum:
        return Momentum(
            self._optimiser.init(eqx.filter(policy.network, eqx.is_inexact_array)), jnp.ones(()), jnp.zeros((), int)
        )

    def shortest_window(self, state: State) -> int:
        """The fewest updates over which progress is judged."""
        return tuning.SHORTEST_WINDOW

    def descend(self, state: State, loss: Any) -> tuple[Array, LearnedPolicy, Momentum]:
        network, memory = state.policy.network, state.memory
        value, gradient = eqx.filter_value_and_grad(lambda network: loss(state.policy.with_network(network)))(network)
        updates, inner = self._optimiser.update(gradient, memory.optimiser, eqx.filter(network, eqx.is_inexact_array))
        rate = memory.rate * (tuning.CAREFUL_RATE if self.careful else 1)
        network = eqx.apply_updates(network, jax.tree.map(lambda update: rate * update, updates))
        return value, state.policy.with_network(network), memory._replace(optimiser=inner)

    def update(self, setup: Setup, state: State, key: Array) -> tuple[State, Entry]:
        batch, slopes = (
            _draw_with_slopes(setup, state.policy, state.eta, key)
            if self.pathwise
            else (draw(setup, state.policy, key), None)
        )
        weights = batch.loss_weights
        residuals, loss = spread(batch.outcome.log_weights(state.eta), weights)
        pull = residuals[:, None] * batch.noise
        if slopes is not None:
            pathwise = slopes * batch.grid.dts[:, None, None]
            pull = (pull + pathwise) / 2 if self.careful else pathwise
        # Dividing by the residuals' size keeps Adam's memory of early, large gradients from slowing it later.
        pull *= weights[:, None] * jax.lax.rsqrt(loss + tuning.LOSS_FLOOR)
        surrogate = lambda policy: (
            -jnp.sum(over_paths(lambda *step: policy.along(setup.system, *step), batch.grid.starts, batch.xs, pull))
        )
        _, policy, memory = self.descend(state, surrogate)
        keep = jnp.minimum(state.updates / (state.updates + 1), tuning.COVARIANCE_MEMORY)
        eta, covariance = move_eta(
            setup, batch, state.eta, state.covariance, tuning.ETA_RATE * memory.rate, keep, memory.rate < 1
        )
        # The slopes' energy follows the loss with far less noise, so it shows better when progress has stopped.
        watched = loss if slopes is None or self.careful else batch.grid.dts @ jnp.sum(slopes**2, axis=2) @ weights / 2
        return State(policy, eta, covariance, memory, state.updates + 1), Entry(loss, raw_means(batch), eta, watched)

    def review(self, setup: Setup, state: State, entries: Any) -> tuple[State, bool]:
        memory, count = state.memory, len(entries.loss)
        since, shortest = int(memory.since) or count, self.shortest_window(state)
        window = max(shortest, since // tuning.WINDOWS, min(count // tuning.WINDOWS, 2 * shortest))
        before, now = (np.mean(entries.watched[start:][:window]) for start in (-2 * window, -window))
        # The rate falls only while the loss is level: what looked like the end may have been the steps' own noise.
        if count < 2 * window or before - now > max(self.least_fall * now, self.tolerance):
            return state, False
        rate = max(float(memory.rate) - self.chunk / max(since // 2, tuning.SHORTEST_DECAY), float(memory.rate) / 2)
        memory = memory._replace(rate=jnp.asarray(rate, float), since=jnp.asarray(since))
        return state._replace(memory=memory), rate < tuning.LAST_DESCENT_RATE
