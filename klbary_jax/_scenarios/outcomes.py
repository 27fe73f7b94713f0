"""What a report shows of the optimum itself: its believed quantiles, and its mean and spread beside each expert's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled, compiled_to_repeat, mean_and_error, statistics
from .._beliefs import Quantile
from .._importance import Drawn
from .._problem import Solution, optimum
from .._system import Rows, System
from .calibration import PATHS_PER_ROW, calibrated
from .checks import Claim
from .sampling import sample
from .schedules import Options

_EXPERT_PATHS = 4000


class Outcomes(NamedTuple):
    """The states are those at the horizon, under each expert and then under the optimum."""

    means: Float[Array, "experts+1 d"]
    spreads: Float[Array, "experts+1 d"]  # standard deviations
    quantiles: tuple[Float[Array, " values"], ...]  # as achieved, for each `Quantile` among the beliefs


@compiled
def _mean_and_spread(states: Array, log_weights: Array, d: int) -> Float[Array, "2 d"]:
    """From paths whose last saved time is the horizon."""
    final = states[:, -1].reshape(len(states), -1)[:, :d]
    weights = jax.nn.softmax(log_weights)
    mean = mean_and_error(final, weights)[0]
    return jnp.stack([mean, jnp.sqrt(mean_and_error((final - mean) ** 2, weights)[0])])


@compiled
def _stacked(pairs: list[Array]) -> tuple[Array, Array]:
    table = jnp.stack(pairs)
    return table[:, 0], table[:, 1]


@compiled_to_repeat
def _quantiles(rows: Rows, states: Float[Array, "paths segments d"], log_weights: Array) -> tuple[Array, ...]:
    def achieved(belief: Quantile) -> Array:
        values = jax.vmap(lambda z: rows.quantity(belief, rows.timeline.horizon, z))(
            states[:, rows.last_segment(belief)]
        )
        return statistics.quantile(values.astype(states.dtype), jax.nn.softmax(log_weights), belief.level)

    return tuple(achieved(belief) for belief in rows.beliefs if isinstance(belief, Quantile))


def outcomes_of(solution: Solution, system: System, drawn: Drawn, options: Options, num_steps: int | None) -> Outcomes:
    """`drawn` holds the optimum's weighted states at the beliefs' dates. Each expert gets a few paths of its own."""
    assert drawn.states is not None and drawn.terms is not None
    problem = solution.problem
    d = problem.x0.size
    how = {"num_paths": _EXPERT_PATHS, "num_steps": num_steps, "save_at": problem.horizon, "throw": False}
    experts = (sample(problem.expert(k), key=options.key, **how) for k in range(len(problem.experts)))
    pairs = [_mean_and_spread(paths.xs, paths.log_weights, d) for paths in experts]
    pairs.append(_mean_and_spread(drawn.states, drawn.log_weights, d))
    rows = jax.lax.stop_gradient(system.rows)
    if not any(isinstance(belief, Quantile) for belief in rows.beliefs):
        return Outcomes(*_stacked(pairs), ())
    log_weights = drawn.log_weights
    if options.num_paths >= PATHS_PER_ROW * rows.count:
        log_weights = calibrated(
            Claim.of(optimum(solution)), drawn.terms.values, log_weights, np.zeros(rows.count, bool)
        )
    return Outcomes(*_stacked(pairs), _quantiles(rows, drawn.states, log_weights))
