"""Errors that no solver sees in its own steps: rounding, changes in time that it missed, and a law's knots."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import Status, compiled, detached, replace
from .._beliefs import Distribution
from .._system import STATED_ERRORS, Answer, Dynamics, Figures, System, Terms

COARSEST_STATE = 0.05  # the rounding of x0, against its travel, beyond which paths are mostly rounding
_HARMLESS = 5e-3  # nats
_WORST_SHARE = 0.2  # of the divergence
_MOST_MISSED = 0.02  # nats, or this share of a larger divergence, from changes in time
_STILL = 8  # times its rounding, within which a row is on its target, or is constant
_SUM_ROUNDING = 32  # of the divergence itself, in units of eps
_BLAMED_SHARE = 0.1
_ERRORS, _ROUNDING = 4, 1e-4  # how far below zero a divergence of zero may come out: in its errors, and in nats


@compiled
def state_rounding(dynamics: Dynamics) -> Float[Array, " d"]:
    """The spacing of floats at x0, against how far each coordinate moves. NaN for one that stays."""
    x0, end = dynamics.x0, dynamics.horizon
    spread = jnp.sqrt(end * jnp.diag(dynamics.covariance(end / 2, x0)))
    # A coordinate without noise may start at rest, and be carried off by the others.
    carried = dynamics.drift(end / 2, x0 + jnp.where(jnp.all(spread > 0), 0, spread))
    travel = spread + end * jnp.abs(carried)
    for source in dynamics.jumps:
        travel += jnp.abs(
            jax.vmap(lambda size, s=source: dynamics.after_jump(s, end / 2, x0, size) - x0)(source.sizes.lows[:, 0])
        ).mean(0)
    return jnp.where(travel > 0, jnp.finfo(x0.dtype).eps * jnp.abs(x0) / travel, jnp.nan)


@compiled
def _unseen(
    terms: Terms, found: Figures, states: Array | None, unresolved: Array | None, solving: bool
) -> tuple[Array, Status]:
    """Each error is a perturbation's size times the divergence's slope in it. `states` is their rounding."""
    (eta, divergence, achieved, _, covariance, own), on_states = found, states is not None
    # A failed solve's figures say nothing about the rounding.
    eta, variance = jnp.where(own.ok & jnp.isfinite(eta), eta, 0), jnp.where(own.ok, jnp.diag(covariance), 0)
    bounds, eps, size = terms.bounds, jnp.finfo(eta.dtype).eps, jnp.abs(divergence)
    # A solver that does not work on states expands a tight belief about where it ends.
    magnitude = jnp.abs(terms.offsets) if on_states else jnp.fmin(jnp.abs(terms.offsets), jnp.abs(achieved))
    rounding = eps * magnitude * solving
    near = jnp.minimum(jnp.abs(achieved - bounds.lower), jnp.abs(achieved - bounds.upper)) <= _STILL * rounding
    # A solver that works on states cannot tell a row this still from a constant.
    variance = jnp.where(variance > (_STILL * rounding * on_states) ** 2, variance, jnp.inf) + bounds.uncertainty**2
    rows = jnp.abs(eta) * rounding + jnp.where(near, rounding**2 / (2 * variance), 0)
    lost = jnp.sum(rows)
    status = Status.fine(eta.size).flag(
        "imprecise", lost > jnp.maximum(_HARMLESS, _WORST_SHARE * size), rows > _BLAMED_SHARE * jnp.max(rows, initial=0)
    )
    lost += _SUM_ROUNDING * eps * jnp.where(own.ok, size, 0)
    sensitivity = 2 * size + jnp.sqrt(2 * size)
    if states is not None:
        # A coordinate that barely moves may be a constant of the model. If a belief is about it, its row shows that.
        coarse = jnp.nan_to_num(jnp.nanmin(states))
        status, lost = status.flag("imprecise", coarse > COARSEST_STATE), lost + coarse * sensitivity / 4
    if unresolved is not None:
        missed = unresolved * (sensitivity + unresolved)
        status, lost = status.flag("unresolved_time", missed > _MOST_MISSED * jnp.maximum(1, size)), lost + missed
    return lost, status


@compiled
def _combined(
    divergence: Array, error: Array, own: Status, lost: Array, found: Status, left_out: list[Array], learned: bool
) -> tuple[Array, Array, Status]:
    lost += sum(left_out)
    # Lost digits make a solver fail in ways that would name the wrong cause.
    first = own.ok | (found.has("imprecise") & ~own.has("invalid_input"))
    found = replace(found, code=jnp.where(first, found.code, 0))
    # No divergence is negative. Within its error it is zero, and beyond that the solve has failed.
    negative = divergence < -(_ERRORS * (error / (STATED_ERRORS if learned else 1) + lost) + _ROUNDING)
    status = found.then(own).flag("training_failed" if learned else "inaccurate", negative)
    return divergence - detached(jnp.where(status.ok, jnp.minimum(divergence, 0), 0)), error + lost, status


def with_unseen_errors(system: System, answer: Answer, solving: bool) -> Answer:
    """Add them to the answer's error, and flag it where they decide the result."""
    system, found, breaks = detached(system), answer.figures, system.timeline.breaks
    states = state_rounding(system.dynamics) if answer.policy.reads_states else None
    unseen = _unseen(system.rows.terms, detached(found), states, detached(breaks and breaks.unresolved), solving)
    left_out = [belief.left_out for belief in system.rows.beliefs if isinstance(belief, Distribution)]
    numbers = found.divergence, found.error, found.status
    divergence, error, status = _combined(*numbers, *unseen, left_out, answer.policy.learned)
    return answer.with_figures(divergence=divergence, error=error, status=status)
