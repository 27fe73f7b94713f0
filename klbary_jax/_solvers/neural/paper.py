"""Algorithms 1 to 3 as the paper prints them: eta first, then average drift paths on an even grid, and Adam."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..._base import Status
from ..._simulation import brownian, weigh
from ..._system import System
from ..base import Request
from . import tuning
from .model.policy import LearnedPolicy
from .results.finishing import final_estimate
from .results.modes import Finding
from .starts.stages import Staged, Stages
from .training.batches import Setup, costs_so_far, over_paths, step_cost
from .training.gradient_descent import Descent
from .training.loop import Entry, State
from .training.pilot import Pilot
from .training.planning import Options, Plan, plan_with

# The steps and the rate are the paper's.
STEPS, _PATHS, _RATE = 100, 1024, 1e-3
_ETA_PATHS, _ETA_CHUNKS = 16384, 16
_CHUNK, _LEVEL_FALL = 100, 0.06
_VALUE_WINDOW, _DRIFT_WINDOW = 500, 200  # the value loss is the noisier
_WATCHED_PATHS = 256

_ALL = slice(None)


class AsPrinted(Descent):
    """Algorithms 2 and 3 as the paper has them: average drift paths, a fixed eta, and the printed losses."""

    log_mean: Array  # log omega(0, x0), from Algorithm 1
    targets: Array  # less the centres

    usual_optimiser: ClassVar[optax.GradientTransformation] = optax.adam(_RATE)
    chunk = _CHUNK
    least_fall: ClassVar[float] = _LEVEL_FALL

    def shortest_window(self, state: State) -> int:
        return _VALUE_WINDOW if state.policy.learns_value else _DRIFT_WINDOW

    def update(self, setup: Setup, state: State, key: Array) -> tuple[State, Entry]:
        system, grid, eta = setup.system, setup.grid(key), state.eta
        noise = brownian(system, key, grid, setup.num_paths, setup.mesh)
        outcome, run = weigh(
            system,
            grid,
            noise,
            None,
            observe=lambda step: (step.control_point, step.noise, step_cost(system, step, eta)),
            save=grid.ends[:-1],
        )
        xs, dws, costs = run.observed

        def log_density(policy: LearnedPolicy, some: slice = _ALL) -> Array:
            controls = over_paths(lambda *step: policy.control(system, *step), grid.starts, xs[:, some])
            return jnp.sum(controls * (dws[:, some] - controls * grid.dts[:, None, None] / 2), axis=(0, 2))

        def drift_loss(policy: LearnedPolicy) -> Array:
            return jnp.mean((log_density(policy) - (outcome.log_weights(eta) - self.log_mean)) ** 2)

        def value_loss(policy: LearnedPolicy) -> Array:
            past = costs_so_far(system, grid, costs, run.saved, eta)
            ahead = jax.vmap(lambda t: system.rows.share_ahead(t))(grid.starts.t + grid.dts / 2) @ (eta * self.targets)
            wanted = jnp.exp(outcome.log_weights(eta) + past + ahead[:, None])
            omega = jnp.exp(over_paths(lambda *step: policy.potential(system, *step), grid.starts, xs))
            return jnp.sum(jnp.mean((omega - wanted) ** 2, axis=1) * grid.dts) / system.horizon

        loss, policy, ledger = self.descend(state, value_loss if state.policy.learns_value else drift_loss)
        # The value loss is nearly all noise that no network can remove, so progress is judged by the density.
        some = slice(_WATCHED_PATHS if state.policy.learns_value else None)
        learned = log_density(state.policy, some)
        entry = Entry(
            loss, jax.nn.softmax(learned) @ outcome.values[some], eta, jnp.var(learned - outcome.log_weights(eta)[some])
        )
        return State(policy, eta, state.covariance, ledger, state.updates + 1), entry


class AsItStands(NamedTuple):
    """The paper's start: it trains once, and looks for no modes."""

    def run(self, stages: Stages, untrained: State) -> Staged:
        return Staged(stages.trained(untrained, "training"), Finding(), stages.plan)


def plan_as_printed(
    options: Options, system: System, request: Request, pilot: Pilot, steps: int, eta: Array, key: Array
) -> tuple[Plan, Array, Status]:
    """The plan, and Algorithm 1's eta with its status."""
    per_point = tuning.DESCENT_FLOATS * system.x0.size + tuning.DESCENT_BASE_FLOATS
    plan = plan_with(options, system, request, pilot, steps, Descent(None, 0.0, False), None, _PATHS, per_point)
    first, _ = final_estimate(plan.finishing._replace(num_paths=_ETA_PATHS), None, eta, key, _ETA_CHUNKS)
    targets = first.achieved - system.rows.offsets
    # No network can learn the infinite multiplier of a certain belief.
    eta = jnp.where(jnp.isinf(first.eta), jnp.sign(first.eta) * tuning.CERTAIN_START, first.eta)
    trainer = AsPrinted(options.optimiser, options.tolerance, False, -first.divergence - eta @ targets, targets)
    return plan._replace(trainer=trainer, training=plan.training._replace(power=1)), eta, first.status
