"""Damped Gauss-Newton steps on the variance of the log weight, for small networks.

The residuals are the paths' centred log weights, and their Jacobian in the network's weights is each path's score,
int (d control / d weights) . dW. The damping is adapted as in Levenberg and Marquardt's method. A step is
judged on the next batch, and is halved if the loss there has soared (backtracking).

That loss hardly notices a region which the network's paths seldom visit, and so leaves it too little mass. To *cover*
such a region, the residuals are the weights themselves, less one. The steps then descend the cross-entropy of the
network against the optimum, which counts each region by its mass under the optimum.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ...._base import sizes
from .. import tuning
from ..model.policy import LearnedPolicy
from .batches import Setup, draw, raw_means, spread
from .loop import Entry, State, Trainer
from .multipliers import move_eta


class Averages(NamedTuple):
    curvature: Array
    damping: Array
    signal: Array  # the gap that a step could remove, in nats
    noise: Array  # the gap that a full step would add from this batch's noise
    rate: Array
    loss: Array  # before the last step
    step: Array  # what stands of that step
    share: Array  # and what part of it that is


def _trust(loss: Array) -> Array:
    """The most divergence that a step may have in the linear model."""
    return jnp.maximum(tuning.TRUST_RADIUS, loss / tuning.TRUST_SHARE)


def _overshot(ledger: Averages, loss: Array) -> Array:
    """Whether the last step left the linear model, as when it makes a jump's rate explode on a few paths.

    The limit doubles with each halving, so that a loss which the step did not cause is accepted in the end.
    """
    return loss * ledger.share > tuning.OVERSHOOT * (ledger.loss + _trust(ledger.loss))


def _halved(ledger: Averages) -> Averages:
    damping = ledger.damping * tuning.DAMPING_CHANGE[1]
    return ledger._replace(damping=damping, step=ledger.step / 2, share=ledger.share / 2)


def _excess_weights(centred_logs: Array, weights: Array) -> Array:
    """Each path's importance weight over the mean one, less 1. Near the optimum these are the centred logarithms."""
    ratios = jnp.exp(jnp.minimum(centred_logs, tuning.LARGEST_RESIDUAL))
    return ratios / jnp.sum(weights * ratios) - 1


class GaussNewton(Trainer):
    tolerance: float
    covers: bool = eqx.field(static=True, default=False)

    chunk = tuning.GAUSS_NEWTON_CHUNK
    default_steps = tuning.GAUSS_NEWTON_UPDATES

    def begin(self, policy: LearnedPolicy) -> Averages:
        size = sum(leaf.size for leaf in jax.tree.leaves(policy.network))
        values = np.zeros((size, size)), tuning.FIRST_DAMPING, 0.0, 0.0, 1.0, np.inf, np.zeros(size), 1.0
        return Averages(*(jnp.asarray(value, float) for value in values))

    def update(self, setup: Setup, state: State, key: Array) -> tuple[State, Entry]:
        system, ledger, first = setup.system, state.ledger, state.updates == 0
        batch = draw(setup, state.policy, key)
        eta, covariance = move_eta(
            setup, batch, state.eta, state.covariance, ledger.rate, 1 - ledger.rate, ledger.rate < 1, self.covers
        )
        weights = batch.loss_weights
        residuals, loss = spread(batch.outcome.log_weights(eta), weights)
        if self.covers:
            residuals = _excess_weights(residuals, weights)
        flat, unflatten = ravel_pytree(state.policy.network)
        with_weights = lambda flat: state.policy.with_network(unflatten(flat))

        def score(flat: Array, *path: Any) -> Array:
            along = lambda *step: with_weights(flat).along(system, *step)
            return jnp.sum(jax.vmap(along)(batch.grid.starts, *path))

        paths = jax.tree.map(lambda a: jnp.moveaxis(a, 1, 0), (batch.xs, batch.noise, batch.leaps))
        size = setup.num_paths if setup.mesh else min(setup.num_paths, sizes().jacobian_paths)
        scores, jacobian = jax.lax.map(lambda path: jax.value_and_grad(score)(flat, *path), paths, batch_size=size)
        rooted = (jacobian - weights @ jacobian) * jnp.sqrt(weights)[:, None]
        keep = jnp.where(first, 0, jnp.clip(1 - ledger.rate, *tuning.CURVATURE_KEPT))
        curvature = keep * ledger.curvature + (1 - keep) * (rooted.T @ rooted)

        # Two halves of the batch tell the signal in the gradient from its noise.
        signs = np.where(np.arange(setup.num_paths) < setup.num_paths // 2, 1, -1)
        gradients = (jnp.stack([residuals, signs * residuals]) * jnp.sqrt(weights)) @ rooted
        ridge = ledger.damping + tuning.CURVATURE_RIDGE * jnp.max(jnp.diag(curvature))
        factor = jax.scipy.linalg.cho_factor(curvature + ridge * jnp.eye(flat.size), lower=True)
        # Near a perfect fit the damping falls below the curvature's rounding. That update is skipped, and it rises.
        indefinite = jnp.all(jnp.isfinite(curvature)) & ~jnp.all(jnp.isfinite(jnp.diag(factor[0])))
        steps = jnp.where(indefinite, 0, jax.scipy.linalg.cho_solve(factor, gradients.T).T)
        total, noise = jnp.sum(steps * gradients, axis=1) / 2
        blend = jnp.where(indefinite, 1, jnp.where(first, 0, tuning.SIGNAL_KEPT))
        signal, noise = (
            blend * ledger.signal + (1 - blend) * (total - noise),
            blend * ledger.noise + (1 - blend) * noise,
        )
        rate = ledger.rate
        step = steps[0] * jnp.minimum(rate, jnp.sqrt(_trust(loss) / total))

        # The damping follows how far the network departs from its linear model along the step.
        some = slice(0, tuning.BEND_PATHS)
        predicted = jacobian[some] @ step
        actual = jax.vmap(lambda path: score(flat + step, *path))(jax.tree.map(lambda a: a[some], paths)) - scores[some]
        bend = jnp.sqrt(jnp.var(actual - predicted) / (jnp.var(predicted) + 1e-12))
        damping = ledger.damping * jnp.clip(bend / tuning.USUAL_BEND, *tuning.DAMPING_CHANGE)
        damping = jnp.where(indefinite, tuning.RECOVERY * ridge, jnp.maximum(damping, tuning.LEAST_DAMPING * loss))
        step *= jnp.minimum(1, tuning.MOST_BEND / (bend + 1e-9))
        forward = step, eta, covariance, Averages(curvature, damping, signal, noise, rate, loss, step, jnp.ones(()))
        back = -ledger.step / 2, state.eta, state.covariance, _halved(ledger)
        overshot = _overshot(ledger, spread(batch.outcome.log_weights(state.eta), weights)[1])
        step, eta, covariance, ledger = jax.tree.map(lambda *pair: jnp.where(overshot, *pair), back, forward)
        state = State(with_weights(flat + step), eta, covariance, ledger, state.updates + 1)
        return state, Entry(ledger.loss, raw_means(batch), eta, ledger.signal)

    def review(self, setup: Setup, state: State, entries: Any) -> tuple[State, bool]:
        """Full steps while the loss falls; then shrinking ones, which average away the batches' noise."""
        ledger, loss = state.ledger, entries.loss
        rate, noise = (
            float(ledger.rate),
            float(ledger.noise) + state.eta.size * bool(setup.solving) / (2 * setup.num_paths),
        )
        if rate == 1:
            window = max(2, len(loss) // 4)
            plateaued = (
                len(loss) >= 2 * window
                and np.median(loss[-window:])
                > tuning.LEVEL_LOSS * np.median(loss[-2 * window : -window]) - self.tolerance
            )
            if not (
                plateaued
                and ledger.signal < tuning.LEVEL_SIGNAL * loss[-1] + tuning.LEVEL_NOISE * noise + self.tolerance
            ):
                return state, False
        averaging = tuning.COVERING_AVERAGING if self.covers else tuning.AVERAGING
        rate = 1 / (1 / rate + self.chunk / averaging)
        state = state._replace(ledger=ledger._replace(rate=jnp.asarray(rate, float)))
        # Steps that shrink as a / n leave a / (2 a - 1) of the noise of one step at the present rate.
        left = averaging / (2 * averaging - 1) * rate * noise
        return state, rate < tuning.LAST_RATE or (rate < tuning.EARLY_LAST_RATE and left < self.tolerance)
