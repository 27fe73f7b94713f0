"""Whether an answer depends on where a heavy tail is cut.

The cut at z standard deviations keeps the paths whose noise has an action below z^2 / 2. So look along the paths of
that action which the beliefs favour most, and see what they would add to the beliefs' means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._simulation import (
    BLOCKS,
    Pushes,
    Skeleton,
    Step,
    TimeGrid,
    increments,
    make_grid,
    on_spheres,
    search_pushes,
    steps_per_segment,
    weigh,
)
from .._system import System

_STEPS, _ASCENTS = 256, 4  # truer paths, against time
_CUTS = 6.0, 8.0, 10.0  # standard deviations beyond the optimum's centre. The note on a cut quotes them
_FAR = 20.0, 40.0, 80.0, 160.0, 320.0  # where a tail shows that it is heavy
_BEYOND_SOLVER = 1.1  # the last cut lies at least this far out, against the furthest state that the solver saw
_MOVES = 3e-3  # of a belief's standard deviation: fewer refusals, against a looser answer
_ROUGHEST = 0.5  # the velocity's change within steps, against the velocity, on a path that the steps still follow


class Tilt(NamedTuple):
    """What a solver found."""

    eta: Float[Array, " beliefs"]
    covariance: Float[Array, "beliefs beliefs"]
    mean: Float[Array, " beliefs"]
    divergence: Float[Array, ""]

    @property
    def deviation(self) -> Float[Array, " beliefs"]:
        return jnp.sqrt(jnp.abs(jnp.diag(self.covariance)))


def _follow(system: System, grid: TimeGrid, pushes: Pushes) -> tuple[Float[Array, "starts beliefs"], Array]:
    """The rows' values on each path dx = (mu_bar + sigma push) dt, and its varsigma: NaN if the steps lose it."""

    def motion(step: Step) -> Array:
        """The length of Euler's step, and how much that changes when it is taken from its own end."""
        t, x, noise = jax.lax.stop_gradient((step.clock.t, step.x, step.noise))
        move = lambda x: system.drift(t, x) * step.dt + system.sigma(t, x).times(noise)
        first = move(x)
        return jnp.abs(jnp.stack([first, move(x + first) - first]))

    noise = increments(grid, pushes)
    outcome, run = weigh(system, grid, noise, None, tally=motion, observe=lambda step: step.x, scheme=Skeleton())
    (length, change), limits = jnp.moveaxis(run.totals, 1, 0), system.limits
    # A path that rests on a wall bounces at every step, and is none the worse for it.
    bounces = False if limits is None else jnp.any(jnp.isfinite(limits), axis=0)
    rough = (change > _ROUGHEST * length) & ~(bounces & (length < grid.dts.size * jnp.ptp(run.observed, axis=0) / 4))
    return outcome.values, jnp.where(jnp.any(rough, axis=1), jnp.nan, outcome.varsigma)


class Tails(NamedTuple):
    moves: Array  # whether the answer changes between the cuts
    log_densities: Float[Array, " paths"]  # under the optimum, of the favoured paths far out
    gains: Float[Array, "paths beliefs"]  # each row's part in those


def explore(system: System, tilt: Tilt, directions: Float[Array, "n m"], seen: Array, margin: float) -> Tails:
    """`seen` is how far out the solver looked, and `margin` multiplies the action of the far paths."""
    centred, grid = (
        tilt.mean - system.rows.offsets,
        make_grid(system.timeline, steps_per_segment(system.timeline, _STEPS), 1),
    )
    centre = jnp.sqrt(jnp.maximum(jnp.minimum(tilt.eta @ tilt.covariance @ tilt.eta, 2 * tilt.divergence), 0))
    cuts = (centre + jnp.array(_CUTS)).at[-1].max(_BEYOND_SOLVER * seen)
    radii = jnp.append(cuts, jnp.array(_FAR))

    def gain(pushes: Pushes) -> tuple[Array, tuple[Array, Array]]:
        values, varsigma = _follow(system, grid, pushes)
        return -jnp.sum(jnp.where(tilt.eta == 0, 0, tilt.eta * values), axis=1), (values - centred, varsigma)

    both = jnp.concatenate([directions, -directions])
    starts = jnp.repeat((radii[:, None, None] * both).reshape(-1, 1, both.shape[1]), BLOCKS, axis=1)
    found = search_pushes(gain, starts, on_spheres(jnp.repeat(radii, len(both))), _ASCENTS)[1]
    values, varsigma = (jnp.moveaxis(each, 0, 1).reshape(radii.size, -1, *each.shape[2:]) for each in found)
    gains, near = jnp.where(tilt.eta == 0, 0, -tilt.eta * values), len(_CUTS)
    action = jnp.where(np.arange(radii.size) < near, 1, margin)[:, None] * radii[:, None] ** 2 / 2
    log_density = jnp.sum(gains, axis=2) - action - varsigma + tilt.divergence
    levers = jnp.max(
        jnp.abs(values[:near]) / tilt.deviation, axis=2, where=(tilt.eta != 0) & (tilt.deviation > 0), initial=1
    )
    # The tail beyond z holds about 1 / (z sqrt(2 pi)) of the density there.
    influence = log_density[:near] + jnp.log(levers / (cuts[:, None] * (2 * np.pi) ** 0.5))
    moves = jnp.any(influence > np.log(_MOVES)) | jnp.any(jnp.all(jnp.isnan(influence), axis=1))
    return Tails(moves, log_density[near:].ravel(), gains[near:].reshape(-1, tilt.eta.size))
