"""Finding tails too heavy to tilt, which no sample or grid reaches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import Status, compiled, compiled_for_once, concrete, detached
from .._simulation import BLOCKS, Pushes, Step, Trapezoid, increments, make_grid, steps_per_segment, weigh
from .._system import Answer, Figures, OtherDrift, System
from .._tracing import slopes_optional
from .cutting import Tilt, explore

# More tails found, against time and against false alarms.
_RAY_STEPS = 128
_DISTANCES = range(4, 15)  # powers of 2, in standard deviations
_BELIEF_RAYS, _AXIS_RAYS = 4, 16
_LARGEST_CHANGE, _CHANGE_FLOOR = 0.5, 1e-3  # of sigma across one step of a ray
_IDLE = 3e-3  # a multiplier this small, against its row's deviation, is noise
_ACTION_MARGIN, _EXCESS = 1.1, 1e3  # the tilt must beat the action by this factor and these nats
_BLAMED_SHARE = 0.1
_FORBIDDEN = 1e30  # stands for an infinite multiplier, and has a product with zero


class _NoDrift(eqx.Module):
    def __call__(self, t: Array, x: Array) -> Array:
        return jnp.zeros_like(x)


def _rays(system: System, pushes: Pushes) -> tuple[Float[Array, " starts"], Float[Array, "starts beliefs"]]:
    """The action and the rows' values of each path dx = sigma push dt. The action is NaN if the steps lose it.

    Such a path ignores the drift, however stiff, and pays for that in its action |push - sigma^-1 mu_bar|^2 / 2.
    """
    grid = make_grid(system.timeline, steps_per_segment(system.timeline, _RAY_STEPS), 1)

    def action(step: Step) -> Array:
        t, sigma = step.clock.t, system.sigma(step.clock.t, step.x)
        needed = step.noise - sigma.solve(system.drift(t, step.x)) * step.dt
        # A step across which sigma changes much could leap out of the state space.
        change, size = (
            jnp.abs(system.sigma(t, step.x + sigma.times(step.noise)).value - sigma.value),
            jnp.abs(sigma.value),
        )
        smooth = jnp.all(change <= _LARGEST_CHANGE * size + _CHANGE_FLOOR * jnp.max(size))
        return jnp.where(smooth, jnp.sum(needed**2) / (2 * jnp.where(step.dt > 0, step.dt, 1)), jnp.nan)

    noise, still = increments(grid, pushes), OtherDrift(_NoDrift())
    outcome, run = weigh(system, grid, noise, None, drift=still, tally=action, scheme=Trapezoid())
    return run.totals + outcome.varsigma, outcome.values


def _directions(system: System, tilt: Tilt) -> Array:
    """Of the noise: those that the beliefs favour at x0, and the axes."""
    x0, end, m = system.x0, system.horizon, system.noises
    rows = lambda x: system.rows.values(end, x)
    slopes = system.sigma(end, x0).transposed_times(jax.jacfwd(rows)(x0)) * tilt.eta[:, None]
    strongest = slopes[jnp.argsort(-jnp.abs(tilt.eta) * tilt.deviation)[:_BELIEF_RAYS]]
    found = jnp.concatenate([jnp.sum(slopes, axis=0)[None], strongest, jnp.eye(m)[:_AXIS_RAYS], jnp.ones((1, m))])
    return found / jnp.linalg.norm(found, axis=1, keepdims=True)


def _active(system: System, found: Figures) -> Tilt:
    """Without the multipliers that are only noise. Failed training has multipliers, and no other figure of any use."""
    failed, bounds = found.status.has("training_failed"), system.rows.bounds
    usable = lambda figure, instead: jnp.where(jnp.isnan(figure) | failed, instead, figure)
    figures = usable(found.covariance, 0), usable(found.achieved, system.rows.offsets), usable(found.divergence, 0)
    tilt = Tilt(found.eta, *figures)
    certain = (bounds.certain * tilt.eta > 0) & (tilt.deviation < _IDLE)
    active = (jnp.abs(tilt.eta) * tilt.deviation > _IDLE) | (failed & jnp.isfinite(tilt.eta))
    eta = jnp.where(certain, _FORBIDDEN * bounds.certain, jnp.where(active, tilt.eta, 0))
    mean = jnp.where(certain, bounds.binding(eta), tilt.mean)
    return Tilt(eta, tilt.covariance * jnp.outer(~certain, ~certain), mean, tilt.divergence)


def _blamed(tilt: Tilt, log_densities: Array, gains: Array) -> Array:
    """The log density of any one path is at most about 0 if the optimum exists."""
    excess = jnp.where(jnp.isfinite(log_densities), log_densities, -jnp.inf)
    worst = jnp.argmax(excess)
    heavy = excess[worst] > _EXCESS + jnp.abs(tilt.divergence)
    return heavy & (gains[worst] > _BLAMED_SHARE * jnp.max(gains[worst]))


@compiled_for_once
@slopes_optional()
def _heavy_rows(system: System, found: Figures) -> Array:
    tilt = _active(system, found)
    directions, distances = _directions(system, tilt), np.outer([-1.0, 1.0], 2.0 ** np.array(_DISTANCES))
    pushes = (distances.reshape(-1, 1, 1) * directions).reshape(-1, 1, directions.shape[1])
    action, values = _rays(system, jnp.repeat(pushes, BLOCKS, axis=1))
    gains = jnp.where(tilt.eta == 0, 0, -tilt.eta * (values - (tilt.mean - system.rows.offsets)))
    return _blamed(tilt, jnp.sum(gains, axis=1) - _ACTION_MARGIN * action + tilt.divergence, gains)


@compiled
@slopes_optional()
def _judged(system: System, found: Figures, heavy: Array, seen: Array) -> tuple[Status, Array]:
    tilt, status = _active(system, found), found.status
    tails = explore(system, tilt, _directions(system, tilt), seen, _ACTION_MARGIN)
    heavy |= _blamed(tilt, tails.log_densities, tails.gains)
    vague = status.has("not_converged", "inaccurate", "few_effective_scenarios", "training_failed", "lost_mode")
    # Chasing a heavy tail makes a learner's paths explode.
    vague |= status.has("nonfinite_drift", "nonfinite_belief", "singular_diffusion") & jnp.isnan(found.divergence)
    refused = Status.fine(heavy.size).flag("no_exponential_moment", heavy & (vague | status.ok) & tails.moves, heavy)
    return refused.then(status), heavy


def with_tails_checked(system: System, answer: Answer) -> Answer:
    """Find the rows whose tilt outgrows the cost of reaching far states, and flag them if that moves the answer.

    A sample or a box never sees those states, and returns a number that only looks stable. So follow single paths
    out to thousands of standard deviations, and compare their action with their tilt.
    """
    traits, degenerate = system.traits, system.lacks_noise
    if system.rows.traits.growth <= (2 if traits.additive and (traits.affine or not degenerate) else 0):
        return answer
    system, found, seen = detached((system, answer.figures, answer.reach))
    if (eta := concrete(found.eta)) is not None and not np.any(np.asarray(eta)):
        return answer
    heavy = _heavy_rows(system, found)
    # Straight rays miss what lies along a wall, or where only the drift leads.
    if (known := concrete(heavy)) is not None and not (np.any(known) or degenerate or system.boundary.is_bounded):
        return answer
    status, cut = _judged(system, found, heavy, jnp.asarray(seen, found.eta.dtype))
    return answer.with_figures(status=status)._replace(cut=cut)
