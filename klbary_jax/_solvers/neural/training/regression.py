"""Policy iteration by regression on pathwise derivatives of the cost (adjoint matching, after Domingo-Enrich et al.).

On a path of the present control, sigma' times the costate has the mean of an improved control. So each step of each
path gives the network m numbers to fit, where the path's log weight gives one in all.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from ...._base import replace
from ...._simulation import BLOCKS, TimeGrid, adjoint, block_of
from ...._system import Clock, Curvature, Steering
from .. import tuning
from ..model.policy import LearnedPolicy
from .batches import Batch, Setup, draw_whole, over_paths, raw_means, spread
from .gradient_descent import MUON
from .loop import Entry, State, Trainer
from .multipliers import move_eta


class Iterates(NamedTuple):
    """The state's own network is the running average of the `latest` ones (Polyak and Ruppert)."""

    optimiser: Any
    latest: Any
    earlier: Any  # that average when there had been about half as many updates
    review: Int[Array, ""]  # the update at which they are next compared
    bends: Float[Array, "blocks m m"]  # the running sum of slope times increment, in each block of time
    spans: Float[Array, " blocks"]  # likewise of the steps' lengths


def _pulls(grid: TimeGrid, controls: Float[Array, "steps paths m"]) -> Float[Array, "steps paths m"]:
    """The derivative in each control of the gap that holding it over a step leaves: sum |its change|^2 dt / 4.

    By that gap the mean log weight falls short of log omega. Adding it back removes a bias of the order of dt.
    """
    joined = (grid.dts[1:] > 0) & (grid.starts.segment[1:] == grid.starts.segment[:-1])
    halves = (grid.dts[:-1] * joined / 2)[:, None, None] * jnp.diff(controls, axis=0)
    return -jnp.diff(jnp.pad(halves, ((1, 1), (0, 0), (0, 0))), axis=0)


def targets(setup: Setup, policy: LearnedPolicy, eta: Array, key: Array) -> tuple[Batch, Array, Array, Array]:
    """A batch; and at each of its steps the control, an improved one, and the log weight's slope in the increment.

    Going back in time a costate gives way to the network's own slope, as in temporal differences, TD(lambda). It then
    holds less noise from later steps. That needs the slope in every direction, and so noise in each.
    """
    system, (batch, xs, controls) = setup.system, draw_whole(setup, policy, key)

    def blend(clock: Clock, dt: Array, x: Array, costate: Array) -> Array:
        share = -jnp.expm1(-tuning.FORGETTING * dt / system.horizon)
        return costate if system.lacks_noise else costate + share * (policy.slope(system, clock, x) - costate)

    found = adjoint(
        system, batch.grid, Steering(policy, system), xs, batch.noise, eta, _pulls(batch.grid, controls), blend
    )
    as_control = lambda clock, x, costate: system.sigma(clock.t, x).transposed_times(costate)
    return batch, controls, over_paths(as_control, batch.grid.starts, batch.xs, found.costates), found.noise_slopes


def _misfit(grid: TimeGrid, found: Array, wanted: Array) -> Float[Array, ""]:
    """In nats."""
    return grid.dts @ jnp.mean(jnp.sum((found - wanted) ** 2, axis=2), axis=1) / 2


def _parts(steps: int, paths: int) -> Int[np.ndarray, "parts steps paths"]:
    """Each part takes other paths at each step, since the errors along one path are alike."""
    order = np.random.default_rng(0).permuted(np.tile(np.arange(paths), (steps, 1)), axis=1)
    return np.moveaxis(order.reshape(steps, tuning.PARTS, -1), 1, 0)


class Regression(Trainer):
    """It stops once doubling the updates has gained few nats, which two networks' misfits on new paths measure."""

    tolerance: float = eqx.field(static=True)
    noises: int = eqx.field(static=True)

    chunk = tuning.REGRESSION_CHUNK
    default_steps = tuning.REGRESSION_UPDATES

    def begin(self, policy: LearnedPolicy) -> Iterates:
        sums = (jnp.asarray(np.zeros(shape), float) for shape in ((BLOCKS, self.noises, self.noises), BLOCKS))
        network: Any = policy.network
        return Iterates(MUON.init(network), network, network, jnp.asarray(tuning.FIRST_REVIEW, int), *sums)

    def update(self, setup: Setup, state: State, key: Array) -> tuple[State, Entry]:
        ledger, system, count = state.ledger, setup.system, state.updates
        batch, controls, wanted, slopes = targets(setup, state.policy, state.eta, key)
        grid = batch.grid
        rate = tuning.REGRESSION_RATE * min(1, tuning.RATE_NOISES / self.noises)
        rate *= jax.lax.rsqrt(1 + count / tuning.RATE_UPDATES)
        decay = tuning.WEIGHT_DECAY * self.noises / (1 + count / tuning.DECAY_UPDATES)

        def loss(network: Any, xs: Array, wanted: Array) -> Array:
            control = lambda clock, x: state.policy.with_network(network).control(system, clock, x)
            return _misfit(grid, over_paths(control, grid.starts, xs), wanted)

        def fit(carry: tuple[Any, Any], picks: Array) -> tuple[tuple[Any, Any], None]:
            part = (jnp.take_along_axis(each, picks[..., None], 1) for each in (batch.xs, wanted))
            # The root keeps Adam's memory of early, large gradients from slowing it later.
            gradient = jax.grad(lambda network: jnp.sqrt(loss(network, *part) + tuning.LOSS_FLOOR))(carry[0])
            changes, inner = MUON.update(gradient, carry[1], carry[0])
            changes = optax.tree.add_scale(changes, -decay, carry[0])
            return (optax.apply_updates(carry[0], optax.tree.scale(rate, changes)), inner), None

        parts = jnp.asarray(_parts(*batch.xs.shape[:2]))
        (latest, inner), _ = jax.lax.scan(fit, (ledger.latest, ledger.optimiser), parts)
        share = tuning.RECENCY / (tuning.RECENCY + count)
        average: Any = state.policy.network
        policy = state.policy.with_network(optax.incremental_update(latest, average, share))
        compared = lambda: loss(ledger.earlier, batch.xs, wanted) - _misfit(grid, controls, wanted)
        gain = jax.lax.cond(count >= ledger.review - self.chunk, compared, lambda: jnp.zeros(()))
        keep = jnp.minimum(count / (count + 1), tuning.COVARIANCE_KEPT)
        eta, covariance = move_eta(setup, batch, state.eta, state.covariance, share / 2, keep, jnp.asarray(False))

        blocks = jax.nn.one_hot(block_of(system.horizon, grid.starts.t), BLOCKS)
        bends = jnp.tensordot(blocks.T, jnp.einsum("tpi,tpj->tij", slopes, batch.noise) / setup.num_paths, 1)
        sums = optax.incremental_update((bends, grid.dts @ blocks), (ledger.bends, ledger.spans), share)
        ledger = Iterates(inner, latest, ledger.earlier, ledger.review, *sums)  # pyright: ignore[reportGeneralTypeIssues]
        variance = spread(batch.outcome.log_weights(state.eta), batch.loss_weights)[1]
        return State(policy, eta, covariance, ledger, count + 1), Entry(variance, raw_means(batch), eta, gain)

    def review(self, setup: Setup, state: State, entries: Entry) -> tuple[State, bool]:
        if (done := int(state.updates)) < int(state.ledger.review):
            return state, False
        ledger = state.ledger._replace(earlier=state.policy.network, review=jnp.asarray(2 * done, int))
        gain = np.mean(entries.watched[-self.chunk :])
        wanted = tuning.LEAST_GAIN * self.tolerance * max(1, done * self.noises / tuning.FREE_WORK)
        return state._replace(ledger=ledger), bool(abs(gain) < wanted)

    def polished(self, state: State) -> LearnedPolicy:
        """The slope in an increment is about log omega's curvature times that increment, so the sums give its mean."""
        bends, spans = np.asarray(state.ledger.bends, float), np.asarray(state.ledger.spans, float)
        means = np.nan_to_num(bends + np.swapaxes(bends, 1, 2), posinf=0, neginf=0) / 2
        values, vectors = np.linalg.eigh(means / np.where(spans > 0, spans, 1)[:, None, None])
        found = Curvature(jnp.asarray(values, float), jnp.asarray(np.swapaxes(vectors, 1, 2), float))
        return replace(state.policy, bends=found)
