"""Training by an optax optimiser on the model's own paths."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...._simulation import adjoint
from ...._system import Steering
from .. import tuning
from ..model.policy import LearnedPolicy
from .batches import Setup, draw, draw_whole, over_paths, raw_means, spread
from .loop import Entry, State, Trainer
from .multipliers import move_eta

MUON = optax.contrib.muon(**tuning.MUON)


class Momentum(NamedTuple):
    optimiser: Any
    rate: Array
    since: Array  # the update at which the rate began to fall
    caution: Array  # a further factor on the network's steps, which follows the root of the loss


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

    usual_optimiser: ClassVar[optax.GradientTransformation] = MUON
    chunk = tuning.DESCENT_CHUNK
    least_fall: ClassVar[float] = tuning.LEVEL_FALL
    default_steps = tuning.DESCENT_UPDATES

    @property
    def _optimiser(self) -> optax.GradientTransformation:
        return self.optimiser or self.usual_optimiser

    def begin(self, policy: LearnedPolicy) -> Momentum:
        return Momentum(
            self._optimiser.init(eqx.filter(policy.network, eqx.is_inexact_array)),
            jnp.ones(()),
            jnp.zeros((), int),
            jnp.ones(()),
        )

    def shortest_window(self, state: State) -> int:
        """The fewest updates over which progress is judged."""
        return tuning.SHORTEST_WINDOW

    def descend(self, state: State, loss: Any) -> tuple[Array, LearnedPolicy, Momentum]:
        network, ledger = state.policy.network, state.ledger
        value, gradient = eqx.filter_value_and_grad(lambda network: loss(state.policy.with_network(network)))(network)
        updates, inner = self._optimiser.update(gradient, ledger.optimiser, eqx.filter(network, eqx.is_inexact_array))
        rate = ledger.rate * (tuning.CAREFUL_RATE if self.careful else ledger.caution)
        network = eqx.apply_updates(network, jax.tree.map(lambda update: rate * update, updates))
        return value, state.policy.with_network(network), ledger._replace(optimiser=inner)

    def update(self, setup: Setup, state: State, key: Array) -> tuple[State, Entry]:
        if self.pathwise:
            (batch, xs, _), control = draw_whole(setup, state.policy, key), Steering(state.policy, setup.system)
            slopes = adjoint(setup.system, batch.grid, control, xs, batch.noise, state.eta).noise_slopes
        else:
            batch, slopes = draw(setup, state.policy, key), None
        weights = batch.loss_weights
        residuals, loss = spread(batch.outcome.log_weights(state.eta), weights)
        pull = residuals[:, None] * batch.noise
        if slopes is not None:
            pathwise = slopes * batch.grid.dts[:, None, None]
            pull = (pull + pathwise) / 2 if self.careful else pathwise
        # Dividing by the residuals' size keeps Adam's memory of early, large gradients from slowing it later.
        scales = weights[:, None] * jax.lax.rsqrt(loss + tuning.LOSS_FLOOR)
        leaps = batch.leaps and batch.leaps._replace(weights=batch.leaps.weights * residuals[:, None] * scales)
        surrogate = lambda policy: (
            -jnp.sum(
                over_paths(
                    lambda *step: policy.along(setup.system, *step), batch.grid.starts, batch.xs, pull * scales, leaps
                )
            )
        )
        _, policy, ledger = self.descend(state, surrogate)
        keep = jnp.minimum(state.updates / (state.updates + 1), tuning.COVARIANCE_KEPT)
        eta, covariance = move_eta(
            setup, batch, state.eta, state.covariance, tuning.ETA_RATE * ledger.rate, keep, ledger.rate < 1
        )
        # The slopes' energy follows the loss with far less noise, so it shows better when progress has stopped.
        watched = loss if slopes is None or self.careful else batch.grid.dts @ jnp.sum(slopes**2, axis=2) @ weights / 2
        return State(policy, eta, covariance, ledger, state.updates + 1), Entry(loss, raw_means(batch), eta, watched)

    def review(self, setup: Setup, state: State, entries: Any) -> tuple[State, bool]:
        ledger, count = state.ledger, len(entries.loss)
        loss = float(np.mean(entries.loss[-self.chunk :]))
        if self.optimiser is None and self.usual_optimiser is MUON:
            # Muon's steps have one length however near the optimum is, and their own noise would be most of the gap.
            ledger = ledger._replace(caution=jnp.asarray(min(loss / tuning.FULL_RATE_LOSS, 1) ** 0.5, float))
            state = state._replace(ledger=ledger)
        since, shortest = int(ledger.since) or count, self.shortest_window(state)
        window = max(shortest, since // tuning.WINDOWS, min(count // tuning.WINDOWS, 2 * shortest))
        before, now = (np.mean(entries.watched[start:][:window]) for start in (-2 * window, -window))
        # The rate falls only while the loss is level: what looked like the end may have been the steps' own noise.
        if count < 2 * window or before - now > max(self.least_fall * now, self.tolerance):
            return state, False
        near = loss < tuning.NEAR_END * self.tolerance
        fall = 1 if near else self.chunk / max(since // 2, tuning.SHORTEST_DECAY)
        rate = max(float(ledger.rate) - fall, float(ledger.rate) / (4 if near else 2))
        ledger = ledger._replace(rate=jnp.asarray(rate, float), since=jnp.asarray(since, int))
        return state._replace(ledger=ledger), rate < tuning.LAST_DESCENT_RATE
