"""Training a neural SDE's networks by their likelihood with a PIT penalty, stopping on held-out rows.

The likelihood that gives the gradients holds the networks' output still from one row to the next, which is wrong where
rows lie far apart. So each trained model is simulated over one row, and is kept only if that simulation predicts the
held-out rows better. The simulation also measures the likelihood's *defects*: how far each row's mean and covariance
are from the simulated ones. While those are large enough for the history to show, training goes on with them allowed
for (defect correction). So it tends to the model whose own moves have the history's means and covariances.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base import compiled, replace
from .._tracing import without_lapack
from ._experts import Steps, pit_distance
from ._networks import NeuralSDE
from ._one_row import Defects, Simulation, simulate_rows
from ._series import Moves

ROUND = 10  # updates between two looks at the held-out rows
_PATIENCE = 20  # rounds
# Nats over all the rows. Between models D nats apart the log-likelihood ratio has mean D and variance 2 D, so below
# this the history could not tell them apart by two standard errors.
_NOTICEABLE = 8.0
_MOST_CORRECTIONS = 8


class Stage(NamedTuple):
    """The learning rates of one stage of training, and the standard errors by which its result must win."""

    drift_rate: Any
    volatility_rate: Any
    margin: Any


VOLATILITY = Stage(drift_rate=0.0, volatility_rate=2e-3, margin=1.0)
DRIFT = Stage(drift_rate=5e-3, volatility_rate=0.0, margin=2.0)


class Rows(NamedTuple):
    """Indices padded to one size, so that every stage of training shares its compiled code."""

    indices: Any
    length: Any


@compiled
def _train(
    model: NeuralSDE, data: Steps, fitted: Rows, held: Rows, stage: Stage, penalty: Array, max_rounds: int, key: Array
) -> NeuralSDE:
    """Train on the moves `fitted`, and return the best model on `held` if it beats the start beyond noise."""
    optimiser = optax.chain(optax.adam(1.0))
    # One move says very little about the drift, so batches grow with the history.
    batch = int(np.clip(fitted.indices.size // 8, 256, 4096))

    def rebuilt(networks: Any) -> NeuralSDE:
        return NeuralSDE(replace(model.drift, network=networks[0]), replace(model.diffusion, network=networks[1]))

    def terms(networks: Any, rows: Array) -> tuple[Array, Array]:
        drift, diffusion = rebuilt(networks)

        def of_one(row: Array, x: Array) -> tuple[Array, Array]:
            return data.terms(row, drift(0.0, x), without_lapack(diffusion, jnp.zeros(()), x))

        return jax.vmap(of_one)(rows, data.xs[rows])

    def loss(networks: Any, rows: Array) -> Array:
        log_likelihood, pit = terms(networks, rows)
        return penalty * jnp.sum(pit_distance(pit)) - jnp.mean(log_likelihood)

    def update(carry: Any, rows: Array) -> tuple[Any, None]:
        networks, smoothed, inner = carry
        changes, inner = optimiser.update(jax.grad(loss)(networks, rows), inner)
        changes = tuple(map(optax.tree.scale, (stage.drift_rate, stage.volatility_rate), cast(Any, changes)))
        networks = optax.apply_updates(networks, changes)
        # The running mean of the weights is what gets judged: it is free of the batches' jitter.
        return (networks, optax.incremental_update(networks, smoothed, 0.03), inner), None

    def one_round(state: Any) -> Any:
        carry, best, gain, best_round, count = state
        rows = fitted.indices[jr.randint(jr.fold_in(key, count), (ROUND, batch), 0, fitted.length)]
        carry, _ = jax.lax.scan(update, carry, rows)
        gains = terms(carry[1], held.indices)[0] - before
        sure = jnp.mean(gains, where=counted) - stage.margin * jnp.std(gains, where=counted) / held.length**0.5
        best = jax.tree.map(lambda new, old: jnp.where(sure > gain, new, old), carry[1], best)
        return carry, best, jnp.fmax(sure, gain), jnp.where(sure > gain, count, best_round), count + 1

    def go_on(state: Any) -> Array:
        *_, best_round, count = state
        return (count < max_rounds) & (count < 1.5 * best_round + _PATIENCE)

    networks: Any = tuple(part.network for part in model)
    counted = jnp.arange(held.indices.size) < held.length
    before = terms(networks, held.indices)[0]
    first = (networks, networks, optimiser.init(networks)), networks, jnp.zeros(()), 0, 0
    return rebuilt(jax.lax.while_loop(go_on, one_round, first)[1])


def _is_held_out(count: int) -> np.ndarray:
    """Every fourth block of rows. Blocks, since neighbouring days share their volatility."""
    block = int(np.clip(count // 24, 1, 250))
    return np.arange(count) // block % 4 == 3


def _padded(rows: Int[np.ndarray, " rows"], size: int) -> Rows:
    return Rows(np.resize(rows, size), np.asarray(len(rows)))


def _wins(gains: Float[np.ndarray, " rows"], margin: float) -> bool:
    """Whether the mean gain in log-likelihood exceeds so many standard errors."""
    return bool(gains.mean() > margin * gains.std() / len(gains) ** 0.5)


def _correcting(start: NeuralSDE, trained: NeuralSDE, stages: Sequence[Stage]) -> Stage:
    """A stage that goes on with the networks that have already won. They need no margin a second time."""
    drift_rate = max(stage.drift_rate for stage in stages)
    volatility_rate = max(stage.volatility_rate for stage in stages)
    return Stage(
        drift_rate=0.0 if eqx.tree_equal(trained.drift, start.drift) else drift_rate,
        volatility_rate=0.0 if eqx.tree_equal(trained.diffusion, start.diffusion) else volatility_rate,
        margin=0.0,
    )


class Training(NamedTuple):
    """Some rows of a history, and the settings of every stage of training on them."""

    moves: Moves
    rows: Int[np.ndarray, " rows"]
    penalty: Array
    max_rounds: int
    key: PRNGKeyArray

    def _simulated(self, model: NeuralSDE) -> Simulation:
        rng = np.random.default_rng(np.asarray(jr.key_data(self.key)))
        return simulate_rows(model, self.moves.xs[self.rows], self.moves.dts[self.rows], rng)

    def _corrected(self, model: NeuralSDE, defects: Defects) -> Steps:
        """These rows' moves with the defects allowed for, repeated to the whole history's size to share its code."""
        moves = self.moves
        own = moves._replace(xs=moves.xs[self.rows], dxs=moves.dxs[self.rows], dts=moves.dts[self.rows])
        steps = defects.allowed_for(Steps.of(own, model.drift.affine.matrix, model.diffusion.units.root))
        return jax.tree.map(lambda part: np.resize(part, (len(moves.dts), *part.shape[1:])), steps)

    def _trained(self, model: NeuralSDE, defects: Defects, stage: Stage) -> NeuralSDE:
        total = len(self.moves.dts)
        is_held = _is_held_out(len(self.rows))
        fitted = _padded(np.flatnonzero(~is_held), total)
        held = _padded(np.flatnonzero(is_held), total // 4)
        as_arrays = Stage(*(jnp.asarray(number, float) for number in stage))
        data = self._corrected(model, defects)
        return _train(model, data, fitted, held, as_arrays, self.penalty, self.max_rounds, self.key)

    def improved(self, start: NeuralSDE, stages: Sequence[Stage]) -> NeuralSDE:
        """The model after these stages, with its defects corrected; or `start`, if its simulation does not win."""
        first = self._simulated(start)
        defects = first.defects()
        model = start
        for stage in stages:
            model = self._trained(model, defects, stage)
        if eqx.tree_equal(model, start):
            return start

        correcting = _correcting(start, model, stages)
        margin = min(stage.margin for stage in stages)
        dxs = self.moves.dxs[self.rows]
        is_held = _is_held_out(len(dxs))
        start_scores = first.moving.log_likelihood(dxs)
        best = start
        best_scores = start_scores
        for corrections in range(_MOST_CORRECTIONS + 1):
            simulation = self._simulated(model)
            scores = simulation.moving.log_likelihood(dxs)
            # A later model has smaller defects, so it is preferred unless the held-out rows say otherwise.
            beats_start = _wins((scores - start_scores)[is_held], margin)
            if beats_start and not _wins((best_scores - scores)[is_held], margin):
                best = model
                best_scores = scores

            unforeseen = simulation.moving.divergence_from(defects.applied_to(simulation.held_still))
            if unforeseen < _NOTICEABLE or corrections == _MOST_CORRECTIONS:
                break
            defects = simulation.defects()
            corrected = self._trained(model, defects, correcting)
            if eqx.tree_equal(corrected, model):
                break
            model = corrected
        return best
