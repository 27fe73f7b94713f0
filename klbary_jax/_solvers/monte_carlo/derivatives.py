"""The derivatives of a sample's prior weights and rows' values in a problem's numbers.

They are found by drawing the same paths again. If all is continuous, the noise is held fixed and the paths move: the
pathwise method. An indicator has no pathwise derivative, and nor has a jump. Then the paths are held fixed, and their
density moves: the likelihood ratio method. That exists only for numbers which the noise can make up for, and the others
are refused by name.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float

from ..._base import detached, inverse_of_root, product, replace, settings
from ..._beliefs import Quantile
from ..._importance import Method, Order, batch_size, joined, outline_steps, plain_proposal, route_for
from ..._simulation import (
    GaussianSteps,
    Proposal,
    Route,
    Step,
    Steps,
    at_node,
    draw_batch,
    nested_room,
    nested_steps,
    node_terms,
    trapezoid_sides,
)
from ..._system import System

Terms = tuple[Float[Array, " paths"], Float[Array, "paths beliefs"]]  # log weights, and the rows' values


class Replay(NamedTuple):
    """What draws a sample again."""

    method: Method
    num_steps: int | None  # `None` if the steps are exact
    route: Route
    proposal: Proposal | None
    order: Order

    def steps(self, system: System) -> Steps:
        """With no padding, since a differentiable loop runs over all of it."""
        if self.num_steps is None:
            return outline_steps(system.timeline)
        return nested_steps(system.timeline, self.num_steps, nested_room(system.timeline, self.num_steps))[1]

    def over_batches(self, terms_of: Any) -> Terms:
        """Join `terms_of(key, size)` for the sample's batches. Reverse mode keeps one batch at a time."""
        size = batch_size(self.order.size, self.route.dynamics.x0.size, self.order.mesh)

        def batch(number: Array) -> Terms:
            return terms_of(jr.fold_in(self.order.key, number), size)

        parts = jax.lax.map(jax.checkpoint(batch), jnp.arange(math.ceil(self.order.size / size)))  # pyright: ignore
        return jax.tree.map(lambda part: part[: self.order.size], joined(parts))


def _log_mass(route: Route) -> Array | float:
    return route.transition.log_mass if isinstance(route.transition, GaussianSteps) else 0.0


def _pathwise(system: System, replay: Replay) -> Terms:
    route = route_for(system, replay.method, replay.steps(system))

    def terms_of(key: Array, size: int) -> Terms:
        terms = draw_batch(route, replay.proposal, key, size, differentiable=True).terms
        assert terms is not None
        return _log_mass(route) - terms.varsigma - terms.log_density, terms.values

    return replay.over_batches(terms_of)


def _gaussian_ratios(system: System, replay: Replay) -> Terms:
    """Each step's density, at the normals that would lead between the same two states."""
    fixed = replay.route.transition
    varied = route_for(replace(system, jumps=detached(system.jumps)), replay.method, replay.steps(system)).transition
    assert isinstance(fixed, GaussianSteps) and isinstance(varied, GaussianSteps)
    whiteners = jax.vmap(inverse_of_root)(varied.laws.root)
    diagonals = jnp.diagonal(varied.laws.root, axis1=1, axis2=2)
    log_scale = varied.log_mass - jnp.sum(jnp.log(jnp.where(diagonals > 0, diagonals, 1)))

    def log_density(states: Float[Array, "segments d"], normals: Float[Array, "segments noises"]) -> Array:
        ends = jax.vmap(varied.linear)(states)
        starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
        surprises = ends - starts - varied.laws.offset
        if varied.laws.change is not None:
            surprises -= jax.vmap(product)(varied.laws.change, starts)
        diffusing = jax.vmap(product)(fixed.laws.root, normals[:, : ends.shape[1]])
        return log_scale - jnp.sum(jax.vmap(product)(whiteners, diffusing + surprises - detached(surprises)) ** 2) / 2

    def terms_of(key: Array, size: int) -> Terms:
        proposal = replay.proposal or jax.tree.map(jnp.asarray, plain_proposal(replay.route))
        batch = draw_batch(replay.route, proposal, key, size, nodes=replay.route.steps.grid.ends)
        assert batch.sums is not None and batch.states is not None
        return jax.vmap(log_density)(batch.states, batch.sums.normals), jax.vmap(system.rows.at_dates)(batch.states)

    return replay.over_batches(terms_of)


def _girsanov_ratios(system: System, replay: Replay) -> Terms:
    """A change in the average drift is one in the Brownian motion that leads along the same path."""
    fixed = replay.route.dynamics
    route = route_for(fixed, replay.method, replay.steps(detached(system)))
    grid = route.steps.grid

    def tally(step: Step) -> tuple[Array, Array]:
        varsigma, values = node_terms(system, step.sides, step.x)
        t = step.clock.t + step.dt / 2
        shift = fixed.sigma(t, step.control_point).solve(system.drift(t, step.control_point))
        return jnp.sum(shift * (step.noise + step.control * step.dt)) - varsigma, values

    def closed(totals: tuple[Array, Array], states: Array) -> tuple[Array, Array]:
        varsigma, values = node_terms(system, at_node(trapezoid_sides(fixed.timeline, grid), -1), states[-1])
        return totals[0] - varsigma, totals[1] + values + system.rows.at_dates(states)

    def terms_of(key: Array, size: int) -> Terms:
        batch = draw_batch(route, replay.proposal, key, size, nodes=grid.ends, tally=tally, differentiable=True)
        assert batch.states is not None
        return jax.vmap(closed)(batch.tallied, batch.states)

    return replay.over_batches(terms_of)


def _moves(tangent: Any) -> bool:
    return bool(jax.tree.leaves(tangent))


def _without_targets(system: System, tangent: System) -> list[Any]:
    """The tangents of what each belief's rows read. A quantile's target is the threshold of an indicator."""
    parts = []
    for belief, own in zip(system.rows.beliefs, tangent.rows.beliefs, strict=True):
        targets = {"level": None} if isinstance(belief, Quantile) else {"lower": None, "upper": None}
        parts.append(replace(own, uncertainty=None, **targets))
    return parts


def _out_of_reach(system: System, replay: Replay, tangent: System) -> str | None:
    """What is being differentiated that the likelihood ratio method cannot see, if anything is."""
    beliefs = zip(_without_targets(system, tangent), system.rows.traits.degrees, strict=True)
    if not system.rows.traits.continuous and any(_moves(own) and degree == math.inf for own, degree in beliefs):
        return "a threshold in a belief, such as a quantile's target"
    if _moves([(each.rates, each.effect, each.sizes) for each in tangent.jumps]):
        return "the jumps' rates or effects"
    if _moves(tangent.weights) and any(len(each.rates) + len(each.sizes.masses) > 2 for each in system.jumps):
        return "the weights of experts whose jumps differ"
    if _moves((tangent.timeline.horizon, tangent.boundary.box and tangent.boundary.box.levels, tangent.memory)):
        return "the horizon, a bound or a path statistic"
    has_all_ratios = replay.method.exact and not (system.degenerate or system.memory.has_extremes)
    if _moves((tangent.diffusion, tangent.x0)) and not has_all_ratios:
        return "`diffusion` or `x0`"
    switches = system.traits.discontinuous or (system.timeline.room and not replay.method.exact)
    if _moves(tangent.experts) and (system.degenerate or switches or replay.route.decay is not None):
        return "a drift that switches, that has no noise, or that pulls jumps back"
    return None


@eqx.filter_custom_jvp
def sensitivities(system: System, replay: Replay, log_prior: Array, values: Array) -> Terms:
    """A sample's `log_prior` and `values`, with their derivatives in the system's numbers."""
    return log_prior, values


@sensitivities.def_jvp
def _sensitivities_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Terms, Terms]:
    system, replay, *outputs = primals
    tangent = tangents[0]
    log_prior, values = outputs
    if not _moves((replace(tangent, rows=None), _without_targets(system, tangent))):
        return (log_prior, values), (jnp.zeros_like(log_prior), jnp.zeros_like(values))
    terms_of = _pathwise
    if not system.is_continuous or system.jumps or system.boundary.is_touched:
        terms_of = _gaussian_ratios if replay.method.exact else _girsanov_ratios
        what = _out_of_reach(system, replay, tangent)
        if what is not None:
            raise ValueError(
                f"With an indicator, jumps or a bound, MonteCarlo has no derivative with respect to {what}. "
                "Use an exact solver."
            )
    # JAX traces a rule only when it differentiates, which may be after the caller's settings have ended.
    with settings():
        _, slopes = eqx.filter_jvp(lambda system: terms_of(system, replay), (system,), (tangent,))
    is_possible = log_prior > -jnp.inf
    log_slopes, value_slopes = (
        jnp.zeros_like(like) if own is None else own for own, like in zip(slopes, outputs, strict=True)
    )
    if terms_of is not _pathwise and len(system.experts) == 1:
        # A score has the mean zero under the model, so its sample mean is only noise.
        log_slopes -= jax.nn.softmax(log_prior) @ jnp.where(is_possible, log_slopes, 0)
    return (log_prior, values), (
        jnp.where(is_possible, log_slopes, 0),
        jnp.where(is_possible[:, None], value_slopes, 0),
    )
