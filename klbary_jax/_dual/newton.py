"""The convex dual, whose minimiser is eta*, by a trust-region Newton method in optimistix.

With K(eta) the log of the mean of exp(-eta . Y), the dual is
K(eta) + sum_j max(eta_j lower_j, eta_j upper_j) + sum_j (uncertainty_j eta_j)^2 / 2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float

from .._base import Status, detached
from .._beliefs import Bounds
from . import tuning
from .curvature import Conflict, deviations, find_conflict, spectrum


class Cumulants(NamedTuple):
    """K(eta), and the mean and covariance of Y under the tilted model."""

    log_mean: Float[Array, ""]
    mean: Float[Array, " beliefs"]
    covariance: Float[Array, "beliefs beliefs"]


def shifted(bounds: Bounds, offset: Array) -> Bounds:
    """The bounds less an offset."""
    return bounds._replace(lower=bounds.lower - offset, upper=bounds.upper - offset, floor=bounds.floor - offset)


def dual(log_mean: Array, eta: Array, bounds: Bounds) -> Array:
    return log_mean + jnp.sum(eta * bounds.binding(eta) + (bounds.uncertainty * eta) ** 2 / 2)


def divergence_at(log_mean: Array, eta: Array, mean: Array, bounds: Bounds, solved: bool) -> Array:
    """At eta* the targets stand in for the mean, which makes the error second order in eta's."""
    if not solved:
        return -log_mean - jnp.sum(eta * mean)
    return -dual(log_mean, eta, bounds) - jnp.sum((bounds.uncertainty * eta) ** 2) / 2


def residual(mean: Array, eta: Array, bounds: Bounds) -> Array:
    """The dual's slope: zero at a multiplier of zero whose bounds hold."""
    target = jnp.where(
        (eta == 0) & (bounds.lower < bounds.upper), jnp.clip(mean, bounds.lower, bounds.upper), bounds.binding(eta)
    )
    return target - mean + bounds.uncertainty**2 * eta


def _rounding(at: Cumulants, bounds: Bounds, magnitude: Any) -> Array:
    """The noise in the dual's slope."""
    size, spread = magnitude + jnp.abs(at.mean), deviations(at.covariance, bounds)
    return jnp.finfo(at.mean.dtype).eps * (tuning.MEAN_ROUNDING * size + tuning.DEVIATION_ROUNDING * spread)


def newton_step(at: Cumulants, eta: Array, bounds: Bounds, usable: Array, magnitude: Array, ridge: Any = 0.0) -> Array:
    """The Newton step, leaving at zero the multipliers that it would give the wrong sign."""
    slope = residual(at.mean, eta, bounds)
    resting = (eta == 0) & (bounds.lower < bounds.upper)
    free = usable & ~(resting & (slope == 0))

    def release(_: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        free, step = carry
        free = free & ~(resting & (step * slope > 0))
        return free, -spectrum(at.covariance, bounds, free).solve(slope, _rounding(at, bounds, magnitude), ridge)

    return jax.lax.fori_loop(0, tuning.ACTIVE_SET_PASSES, release, (free, jnp.zeros_like(eta)))[1]


def damped(at: Cumulants, eta: Array, bounds: Bounds, strength: Any = 1.0, least: Any = 0.0) -> Cumulants:
    """With more curvature in bins that are far from their targets, so that each moves by about its log ratio."""
    binned, tiny = jnp.isfinite(bounds.floor), jnp.finfo(eta.dtype).tiny
    found, wanted = (jnp.where(binned, jnp.maximum(each - bounds.floor, tiny), 1) for each in (at.mean, bounds.lower))
    more = jnp.abs(residual(at.mean, eta, bounds)) / jnp.maximum(1, jnp.abs(jnp.log(wanted) - jnp.log(found)))
    return at._replace(covariance=at.covariance + jnp.diag(jnp.where(binned, strength * more + least, 0)))


def moved(eta: Array, step: Array, bounds: Bounds) -> Array:
    """An inequality's multiplier stops at zero rather than crossing it."""
    new = eta + step
    wrong = (new * eta < 0) | ((new > 0) & jnp.isinf(bounds.upper)) | ((new < 0) & jnp.isinf(bounds.lower))
    return jnp.where((bounds.lower < bounds.upper) & wrong, 0, new)


class _NewtonState(NamedTuple):
    eta: Array  # the best point so far
    at: Cumulants
    extras: Any
    value: Array
    scale: Array  # of each quantity at the start; zero for a constant one
    radius: Array
    miss: Array  # in standard deviations
    done: Array
    steps: Array
    conflict: Conflict
    pushes: Array  # of rows whose targets lie too far out for the first point to show


def _misses(at: Cumulants, eta: Array, bounds: Bounds, varies: Array) -> tuple[Array, Array]:
    """In standard deviations: each row's miss, and that of the worst combination of rows."""
    slope = residual(at.mean, eta, bounds)
    excess = jnp.maximum(jnp.abs(slope) - tuning.MEAN_ROUNDING * jnp.finfo(eta.dtype).eps * jnp.abs(at.mean), 0)
    each = jnp.where((excess == 0) | ~varies, 0, excess / deviations(at.covariance, bounds))
    binding = varies & ((eta != 0) | (slope != 0) | (bounds.lower == bounds.upper))
    joint = spectrum(at.covariance, bounds, binding).distance(slope)
    return each, jnp.where(jnp.isnan(joint), jnp.inf, joint)


def _push(at: Cumulants, eta: Array, bounds: Bounds, ranges: Array) -> Array:
    """Towards targets that only rare values meet. Their variance says nothing of how far to go, and may underflow."""
    slope, spread = residual(at.mean, eta, bounds), deviations(at.covariance, bounds)
    rare = (jnp.abs(slope) > tuning.RARE * spread) & (spread < ranges / tuning.RARE) & (bounds.certain == 0)
    rare &= jnp.abs(slope) > tuning.LEAST_PUSHED * ranges
    nats = jnp.minimum(2 * jnp.log(jnp.abs(slope) / spread), tuning.LONGEST_PUSH)
    return jnp.where(rare & (eta * slope <= 0), -jnp.sign(slope) * nats / ranges, 0)


class _TrustRegionNewton(optx.AbstractMinimiser):
    """One evaluation a step, so that an expensive K is compiled once."""

    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm

    def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> _NewtonState:
        at, extras = jax.tree.map(jnp.zeros_like, aux_struct)
        far = jnp.asarray(jnp.inf, y.dtype)
        none = Conflict(jnp.zeros_like(y), jnp.zeros(y.shape, bool), jnp.zeros(y.shape, bool))
        radius = jnp.asarray(tuning.FIRST_RADIUS, y.dtype)
        return _NewtonState(
            y, at, extras, far, jnp.zeros_like(y), radius, far, jnp.asarray(False), jnp.asarray(0), none, jnp.asarray(0)
        )

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        bounds, magnitude, exact, curved, ranges = args
        _, (at, extras) = fn(y, args)
        eps, first = jnp.finfo(y.dtype).eps, state.steps == 0
        spread = deviations(at.covariance, bounds)
        varies = (spread > tuning.CONSTANT_SPREAD * eps * (magnitude + jnp.abs(at.mean))) & (bounds.certain == 0)
        scale = jnp.where(first, jnp.where(varies, spread, 0), state.scale)
        fresh = find_conflict(at.mean, at.covariance, bounds, magnitude, scale > 0, exact, curved)
        conflict = jax.tree.map(lambda new, old: jnp.where(first, new, old), fresh, state.conflict)
        bounds = shifted(bounds, -conflict.shift)
        value, (each, joint) = dual(at.log_mean, y, bounds), _misses(at, y, bounds, scale > 0)
        miss = jnp.maximum(jnp.max(each, initial=0), joint / tuning.JOINT_ALLOWANCE)
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(at.covariance)) & jnp.all(jnp.isfinite(at.mean))
        # Near the minimum rounding hides the fall in value, but not the fall in slope.
        size = 1 + jnp.abs(at.log_mean) + jnp.sum(jnp.abs(y) * scale) / tuning.EXPONENT_SHARE
        flat = value < state.value + tuning.VALUE_ROUNDING * eps * size
        accept = first | (finite & ((value < state.value) | (flat & (miss < state.miss))))
        stalled = ~first & (state.miss < self.rtol) & ~(accept & (miss < tuning.PROGRESS * state.miss))
        length = jnp.linalg.norm((y - state.eta) * scale)
        radius = jnp.where(accept, jnp.maximum(state.radius, tuning.GROWTH * length), length / tuning.SHRINKAGE)
        pick = lambda new, old: jnp.where(accept, new, old)
        best = state.eta, state.at, state.extras, state.value, state.miss
        eta, at, extras, value, miss = jax.tree.map(pick, (y, at, extras, value, miss), best)

        fading = 0.5 ** jnp.maximum(state.steps - tuning.DAMPED_STEPS, 0)
        step = newton_step(damped(at, eta, bounds, fading), eta, bounds, scale > 0, magnitude)
        # Where the tilted model has collapsed there is no curvature, and only the slope is left.
        downhill = -jnp.where(scale > 0, residual(at.mean, eta, bounds) / jnp.where(scale > 0, scale, 1) ** 2, 0)
        step = jnp.where(jnp.isfinite(miss) & jnp.all(jnp.isfinite(step)), step, downhill * radius)
        step *= jnp.minimum(1, radius / jnp.maximum(jnp.linalg.norm(step * scale), eps))
        done = (miss <= self.atol) | stalled | ~(radius > eps) | (radius > tuning.LARGEST_RADIUS) | ~jnp.isfinite(value)
        push = jnp.where(first & (state.pushes < tuning.MOST_PUSHES), _push(at, eta, bounds, ranges), 0)
        again = jnp.any(push != 0)
        radius, steps = jnp.where(again, state.radius, radius), state.steps + ~again
        state = _NewtonState(
            eta, at, extras, value, scale, radius, miss, done & ~again, steps, conflict, state.pushes + again
        )
        return jnp.where(again, eta + push, moved(eta, step, bounds)), state, (at, extras)

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        return state.done, optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return state.eta, aux, {"search": state}


class DualSolution(NamedTuple):
    eta: Float[Array, " beliefs"]
    at: Cumulants
    extras: Any
    status: Status
    free: Bool[Array, " beliefs"]
    shift: Float[Array, " beliefs"]  # added to the targets of dependent rows, to make them agree


def find_eta(
    cumulants: Callable[[Array], tuple[Cumulants, Any]],
    bounds: Bounds,
    magnitude: Array,
    eta: Array,
    max_steps: int,
    status: Status,
    exact: Any = False,
    curved: Any = True,
    ranges: Any = 0.0,
) -> DualSolution:
    """Minimise the dual from `eta`. Nothing here may depend on a value that is being differentiated.

    `magnitude` is the size of the offset already taken from each quantity, which sets its rounding error.
    If `status` is already a failure, the answer is eta = 0. `exact` and `curved` are those of `find_conflict`.
    `ranges` says how much each quantity can vary, where that is known.
    """
    bounds = bounds.without(~status.ok)
    eta = jnp.where(bounds.certain == 0, jnp.where(status.ok, eta, 0), tuning.CERTAIN * bounds.certain)

    def objective(eta: Array, args: Any) -> tuple[Array, Any]:
        at, extras = cumulants(eta)
        return dual(at.log_mean, eta, args[0]), (at, extras)

    eps = float(jnp.finfo(eta.dtype).eps)
    solver = _TrustRegionNewton(rtol=tuning.TOLERANCE, atol=eps**tuning.AIM_POWER / tuning.AIM_SHARE)
    args = bounds, magnitude, jnp.asarray(exact), jnp.asarray(curved), jnp.asarray(ranges, eta.dtype)
    search = optx.minimise(objective, solver, eta, args, has_aux=True, max_steps=max_steps, throw=False).stats["search"]
    eta, at, varies = search.eta, search.at, search.scale > 0
    conflict, bounds = search.conflict, shifted(bounds, -search.conflict.shift)
    slope = jnp.abs(residual(at.mean, eta, bounds))
    leaks = (bounds.certain != 0) & ~(slope <= tuning.MOST_LEFT)
    constant = ~varies & (bounds.certain == 0) & ~(slope <= tuning.CONSTANT_MISS * eps * (magnitude + jnp.abs(at.mean)))
    each, joint = _misses(at, eta, bounds, varies)
    missed, free = ~(each < solver.rtol), varies & ((eta != 0) | (bounds.lower == bounds.upper))
    # Infeasible beliefs send their multipliers off along a ray, which singles them out.
    reach = jnp.abs(eta) * search.scale
    furthest = jnp.max(reach, initial=0)
    ended, apart = search.done | (search.steps >= tuning.ENOUGH_STEPS), ~(joint < tuning.JOINT_ALLOWANCE * solver.rtol)
    # Rows that are all but dependent run off together, and leave the model as it was.
    hidden = ended & ~jnp.any(missed) & (apart | (furthest * eps > tuning.LOST_DIGITS))
    # An inequality that binds is an equality too.
    pressed = varies & (free | (slope > 0)) & ~jnp.any(missed) & jnp.any(bounds.lower < bounds.upper)
    target = jnp.where(eta == 0, jnp.clip(at.mean, bounds.lower, bounds.upper), bounds.binding(eta))
    held = find_conflict(
        at.mean, at.covariance, bounds._replace(lower=target, upper=target), magnitude, pressed, exact, curved
    )
    status = status.flag("infeasible", constant, constant)
    status = status.flag("infeasible", leaks, leaks | (reach > tuning.BLAMED_SHARE * furthest))
    status = status.flag("nearly_dependent", conflict.unreadable, conflict.unreadable)
    status = status.flag("infeasible", conflict.beyond_rounding, conflict.shift != 0)
    runaway = jnp.any(missed) & ended & (furthest > tuning.RUNAWAY)
    status = status.flag("infeasible", runaway, reach > tuning.BLAMED_SHARE * furthest)
    status = status.flag("nearly_dependent", held.unreadable, held.unreadable)
    status = status.flag("nearly_dependent", hidden, free).flag("not_converged", jnp.any(missed) | apart, missed)
    return DualSolution(eta, at, search.extras, status, free, conflict.shift)


def implicit_eta(found: DualSolution, mean: Callable[[Array], Array], bounds: Bounds) -> Array:
    """eta* again, with the derivative that the implicit function theorem gives it."""
    slope = bounds.binding(found.eta) - mean(found.eta) + bounds.uncertainty**2 * found.eta
    change = jnp.where(found.free & jnp.isfinite(slope), slope - jax.lax.stop_gradient(slope), 0)
    hessian = spectrum(found.at.covariance, detached(bounds), found.free)
    # Dependent rows cannot move apart, so that part of a change is projected out.
    curvature = jnp.where(hessian.values < hessian.floor, jnp.inf, hessian.values)
    parts = hessian.vectors.T @ (hessian.inverse_scale * change)
    return found.eta - hessian.inverse_scale * (hessian.vectors @ (parts / curvature))
