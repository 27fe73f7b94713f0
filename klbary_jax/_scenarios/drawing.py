"""Drawing the scenarios of a model, or of an optimum, by one route.

Where the steps are exact and some belief is not quadratic, the paths are drawn in two stages. Their *outline* holds
only the beliefs' dates, so it is cheap to reject. A bridge then fills in the saved times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import Status, compiled, compiled_to_repeat, concrete, detached, is_traced, on_host, padded_size, replace
from .._beliefs import Bounds
from .._importance import Drawn, Method, Order, adapted, bridged_route, draw, find_broken, outline_steps, route_for
from .._simulation import GaussianSteps, Proposal, Route, moments_after_steps
from .._system import Control, Dynamics, OtherDrift, Rows, System
from .checks import Claim, Evidence
from .schedules import Options, Schedule

_FEWEST_CANDIDATES = 500  # in the batch that sets the ceiling
_PILOT_PATHS = 4000
# The work of rejection, in steps of one coordinate: what is no reason to adapt a proposal, and the most of all.
_LIGHT_WORK, _MOST_WORK = 6e7, 2e8
_POLICY_COST = 8  # of a step under a policy, against a plain one
_BUDGETS = 4, 2000  # the least and the most candidates for each path
_TRACED_BUDGETS = 3, 16  # under `jit`, `vmap` or `grad`: for whole paths, and for outlines
_FEWEST_EFFECTIVE = 0.05  # of a pilot
_FEWEST_CENTRED = 100  # paths


class Sampler(NamedTuple):
    """One way to draw scenarios.

    Attributes:
        method: What kind of steps it takes.
        schedule: The steps of whole paths, and their saved times.
        route: The route of the paths that are weighed: whole ones, or outlines.
        bridge: The route that fills outlines in.
        proposal: What those paths are drawn from, if it is not the route itself.
        eta: The multipliers that weigh them, with zeros for the beliefs that the steps take in.
        as_they_come: Whether the paths are kept whatever their weights.
        effort: A factor on the work that rejection may take.
    """

    method: Method
    schedule: Schedule
    route: Route
    bridge: Route | None = None
    proposal: Proposal | None = None
    eta: Array | None = None
    as_they_come: bool = False
    effort: int = 1

    @property
    def is_differentiable(self) -> bool:
        """Whether a derivative may be asked of the paths. Those with jumps have none."""
        return is_traced((self.route, self.eta)) and not self.route.dynamics.jumps

    @property
    def rejects(self) -> bool:
        """Whether the paths' weights may differ."""
        system = self.route.dynamics
        if self.as_they_come or not isinstance(system, System):
            return False
        return not self.method.exact or len(self.method.absorbed) < len(system.rows.beliefs)

    def work(self, num_paths: int) -> float:
        """Of drawing so many candidates."""
        dynamics = self.route.dynamics
        steps = self.schedule.length if self.bridge is None else dynamics.timeline.segments
        is_steered = getattr(self.route.transition, "control", None) is not None
        return max(num_paths, _FEWEST_CANDIDATES) * steps * dynamics.x0.size * (_POLICY_COST if is_steered else 1)

    def order(self, options: Options, count: int) -> Order:
        """For so many paths of the route, with rejection if their weights differ."""
        size = padded_size(max(count, _FEWEST_CANDIDATES) if self.rejects else count)
        nodes = self.schedule.nodes if self.bridge is None else self.route.steps.grid.ends
        # Whole paths take the user's key itself, so that those of all routes share their noise.
        key = options.key if self.bridge is None else _outline_key(options.key)
        order = Order(
            key, np.int32(count), size, nodes, rounds=1 if self.is_differentiable else None, mesh=options.mesh
        )
        if not self.rejects:
            return order
        budget = self.effort * float(np.clip(_MOST_WORK / self.work(count), *_BUDGETS))
        if self.is_differentiable:
            budget = _TRACED_BUDGETS[self.bridge is not None]
            order = order._replace(rounds=budget)
        return order._replace(budget=np.asarray(budget, self.route.dynamics.x0.dtype))

    def draw(self, options: Options, count: int) -> Drawn:
        return draw(self.route, self.proposal, self.eta, self.order(options, count))

    def filled(self, options: Options, states: Array) -> Array:
        """The paths at the saved times, from the states that `draw` gave."""
        if self.bridge is None:
            return states
        rounds = 1 if self.is_differentiable else None
        size = padded_size(options.num_paths)
        order = Order(
            options.key, np.int32(options.num_paths), size, self.schedule.nodes, rounds=rounds, mesh=options.mesh
        )
        filled = draw(self.bridge, None, None, order, states).states
        assert filled is not None
        return filled

    def fault(self, options: Options, count: int, drawn: Drawn) -> Status:
        """Why a path is not finite."""
        return find_broken(self.route, self.proposal, self.order(options, count)._replace(nodes=None), drawn.broken)


@compiled
def _outline_key(key: Array) -> Array:
    return jr.fold_in(key, np.iinfo(np.int32).max)


@compiled
def _on_rows(eta: Array, wanted: np.ndarray) -> Array:
    return jnp.where(wanted, eta, 0)


def sampler_for(
    dynamics: Dynamics,
    method: Method,
    schedule: Schedule,
    options: Options,
    *,
    outlined: bool = False,
    eta: Array | None = None,
    drift: OtherDrift | None = None,
    control: Control | None = None,
) -> Sampler:
    """With no proposal. Paths that may be `outlined` are, if they have times between the beliefs' dates."""
    with on_host((dynamics, schedule, eta, drift, control)):
        residual = eta
        if isinstance(dynamics, System) and method.absorbed and eta is not None:
            residual = _on_rows(eta, ~method.absorbed_rows(dynamics))
        count = concrete(schedule.steps.used) if outlined else None
        if outlined and (count is None or int(count) > dynamics.timeline.segments):
            outline = route_for(dynamics, method, outline_steps(dynamics.timeline), eta)
            return Sampler(method, schedule, outline, bridged_route(outline, method, schedule.steps, eta), eta=residual)
        route = route_for(dynamics, method, schedule.steps, eta, drift=drift, control=control, scheme=options.scheme)
        return Sampler(method, schedule, route, eta=residual)


@compiled_to_repeat
def _suffices(claim: Claim, values: Array, log_weights: Array, eta: Array, most_candidates: Any) -> Bool[Array, ""]:
    """Whether a pilot's weights are even enough, and it has met whatever the multipliers favour."""
    weights = jax.nn.softmax(log_weights)
    count = jnp.minimum(_PILOT_PATHS, weights.size)
    deviations = jnp.where(weights[:, None] > 0, values - claim.means, 0)
    variances = weights @ deviations**2 - (weights @ deviations) ** 2
    is_missing = (variances < claim.spreads**2 / 4) & (jnp.abs(eta) * claim.spreads > 0.01)
    is_even = (1 / jnp.sum(weights**2) >= _FEWEST_EFFECTIVE * count) & (jnp.max(weights) * count <= most_candidates)
    # Broken paths are reported as they are drawn.
    return (is_even & ~jnp.any(is_missing)) | jnp.any(jnp.isnan(log_weights))


@compiled
def _as_achieved(claim: Claim, eta: Array) -> Bounds:
    """Bounds that hold each row with a finite multiplier at the solution's own mean."""
    bounds = claim.terms.centred._replace(lower=claim.means, upper=claim.means, uncertainty=0 * claim.means)
    return bounds.without((eta == 0) | jnp.isinf(eta))


def with_proposal(sampler: Sampler, claim: Claim, options: Options, count: int) -> Sampler:
    """With a proposal, unless the route's own paths will do. Its pilots have a fixed key."""
    if not sampler._replace(as_they_come=False).rejects:
        return sampler
    assert sampler.eta is not None
    route, eta = detached((sampler.route, sampler.eta))
    with on_host((route, eta, claim)):
        key = jr.key(0)
        if not is_traced((route, eta, claim)):
            # This is the program that the paths themselves are drawn by, if it suffices.
            order = sampler.order(options._replace(key=key), count)
            order = order._replace(num_paths=np.int32(min(_PILOT_PATHS, order.size)))
            order = order if order.budget is None else order._replace(budget=np.ones((), eta.dtype))
            pilot = draw(route, None, eta, order)
            assert pilot.terms is not None
            affordable = np.clip(_LIGHT_WORK / sampler.work(count), _BUDGETS[0], _BUDGETS[1] / 10).astype(eta.dtype)
            if sampler.as_they_come:
                affordable = np.asarray(np.inf, eta.dtype)
            if _suffices(claim, pilot.terms.values, pilot.log_weights, eta, affordable):
                return sampler
        return sampler._replace(proposal=adapted(route, eta, _as_achieved(claim, eta), key))


def unweighed(sampler: Sampler) -> Sampler:
    return sampler._replace(route=replace(sampler.route, dynamics=sampler.route.dynamics.dynamics), eta=None)


@compiled_to_repeat
def mean_path(transition: GaussianSteps, rows: Rows, ends: Array, nodes: Array) -> tuple[Array, Evidence]:
    """A chain's mean state at some nodes, and what it says of linear beliefs, which has no noise."""
    means = transition.origin + jnp.pad(moments_after_steps(transition)[0], ((1, 0), (0, 0)))
    values = rows.at_dates(means[ends])
    zero = jnp.zeros((), means.dtype)
    return means[nodes], detached(Evidence(values, 0 * values, zero + jnp.inf, transition.log_mass, zero))


@compiled_to_repeat
def _shifted(states: Float[Array, "paths times d"], means: Float[Array, "times d"], count: Any) -> Array:
    is_path = (np.arange(len(states), dtype=np.int32) < count).astype(states.dtype)
    return states - jnp.tensordot(is_path / count, states - means, 1)


def centred(states: Float[Array, "paths times d"], means: Float[Array, "times d"], count: int) -> Array:
    """A Gaussian sample, shifted to have the true mean at every time. It then meets every linear belief."""
    return states if count < _FEWEST_CENTRED else _shifted(states, means, np.int32(count))
