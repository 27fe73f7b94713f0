"""The convex dual, whose minimiser is eta*, by a trust-region Newton method.

With K(eta) the log of the mean of exp(-eta . Y), the dual is
K(eta) + sum_j max(eta_j lower_j, eta_j upper_j) + sum_j (uncertainty_j eta_j)^2 / 2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from .._base import Status, compiled, detached, is_transforming
from .._beliefs import Bounds
from . import tuning
from .curvature import Conflict, deviations, find_conflict, spectrum


class Cumulants(NamedTuple):
    """K(eta), and the mean and covariance of Y under the tilted model."""

    log_mean: Float[Array, ""]
    mean: Float[Array, " beliefs"]
    covariance: Float[Array, "beliefs beliefs"]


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
    """Add strength |miss| / max(1, |log(target / mass)|) + least to the variance of each row that is a bin of a law.

    The multiplier of a bin far from its target then moves by about that log ratio, where Newton's step would overshoot.
    """
    binned, tiny = jnp.isfinite(bounds.floor), jnp.finfo(eta.dtype).tiny
    found, wanted = (jnp.where(binned, jnp.maximum(each - bounds.floor, tiny), 1) for each in (at.mean, bounds.lower))
    more = jnp.abs(residual(at.mean, eta, bounds)) / jnp.maximum(1, jnp.abs(jnp.log(wanted) - jnp.log(found)))
    return at._replace(covariance=at.covariance + jnp.diag(jnp.where(binned, strength * more + least, 0)))


def moved(eta: Array, step: Array, bounds: Bounds) -> Array:
    """An inequality's multiplier stops at zero rather than crossing it."""
    new = eta + step
    wrong = (new * eta < 0) | ((new > 0) & jnp.isinf(bounds.upper)) | ((new < 0) & jnp.isinf(bounds.lower))
    return jnp.where((bounds.lower < bounds.upper) & wrong, 0, new)


class _Target(NamedTuple):
    """What a search is given besides K. The arguments of `find_eta` explain them."""

    bounds: Bounds
    magnitude: Float[Array, " beliefs"]
    exact: Bool[Array, " beliefs"]
    curved: Bool[Array, ""]
    ranges: Float[Array, " beliefs"]
    largest_radius: Float[Array, ""]


class _Point(NamedTuple):
    """A point at which K was evaluated. Misses are in standard deviations."""

    eta: Float[Array, " beliefs"]
    at: Cumulants
    value: Float[Array, ""]  # of the dual
    misses: Float[Array, " beliefs"]
    joint: Float[Array, ""]  # the miss of the worst combination of rows
    miss: Float[Array, ""]  # the worst of those


class _Search(NamedTuple):
    best: _Point
    scale: Float[Array, " beliefs"]  # each row's deviation at the start; zero for a constant one
    radius: Float[Array, ""]  # of the trust region, in those units
    done: Bool[Array, ""]
    steps: Int[Array, ""]
    conflict: Conflict
    pushes: Int[Array, ""]  # of rows whose targets lie too far out for the first point to show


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


@compiled
def _advance(target: _Target, y: Array, at: Cumulants, state: _Search) -> tuple[Array, _Search, Array]:
    """Take in K at y. Returns the next point to try, the search so far, and whether y is the best point yet.

    A point is accepted if the dual falls, and the radius then grows. The next step is Newton's, cut to that radius.
    """
    bounds, magnitude, exact, curved, ranges, largest_radius = target
    last = state.best
    eps, first = jnp.finfo(y.dtype).eps, state.steps == 0
    spread = deviations(at.covariance, bounds)
    varies = (spread > tuning.CONSTANT_SPREAD * eps * (magnitude + jnp.abs(at.mean))) & (bounds.certain == 0)
    scale = jnp.where(first, jnp.where(varies, spread, 0), state.scale)
    fresh = find_conflict(at.mean, at.covariance, bounds, magnitude, scale > 0, exact, curved)
    conflict = _chosen(first, fresh, state.conflict)
    bounds = bounds.shifted(-conflict.shift)
    value, (each, joint) = dual(at.log_mean, y, bounds), _misses(at, y, bounds, scale > 0)
    miss = jnp.maximum(jnp.max(each, initial=0), joint / tuning.JOINT_ALLOWANCE)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(at.covariance)) & jnp.all(jnp.isfinite(at.mean))
    # Near the minimum rounding hides the fall in value, but not the fall in slope.
    flat = value < last.value + tuning.VALUE_ROUNDING * eps * (1 + jnp.abs(at.log_mean))
    accept = first | (finite & ((value < last.value) | (flat & (miss < last.miss))))
    stalled = ~first & (last.miss < tuning.TOLERANCE) & ~(accept & (miss < tuning.PROGRESS * last.miss))
    length = jnp.linalg.norm((y - last.eta) * scale)
    radius = jnp.where(accept, jnp.maximum(state.radius, tuning.GROWTH * length), length / tuning.SHRINKAGE)
    eta, at, value, _, _, miss = best = _chosen(accept, _Point(y, at, value, each, joint, miss), last)

    fading = 0.5 ** jnp.maximum(state.steps - tuning.DAMPED_STEPS, 0)
    step = newton_step(damped(at, eta, bounds, fading), eta, bounds, scale > 0, magnitude)
    # Where the tilted model has collapsed there is no curvature, and only the slope is left.
    downhill = -jnp.where(scale > 0, residual(at.mean, eta, bounds) / jnp.where(scale > 0, scale, 1) ** 2, 0)
    step = jnp.where(jnp.isfinite(miss) & jnp.all(jnp.isfinite(step)), step, downhill * radius)
    step *= jnp.minimum(1, radius / jnp.maximum(jnp.linalg.norm(step * scale), eps))
    lost = ~(radius > eps) | (radius > largest_radius) | ~jnp.isfinite(value)
    done = (miss <= float(eps) ** tuning.AIM_POWER / tuning.AIM_SHARE) | stalled | lost
    push = jnp.where(first & (state.pushes < tuning.MOST_PUSHES), _push(at, eta, bounds, ranges), 0)
    again = jnp.any(push != 0)
    radius, steps = jnp.where(again, state.radius, radius), state.steps + ~again
    state = _Search(best, scale, radius, done & ~again, steps, conflict, state.pushes + again)
    return jnp.where(again, eta + push, moved(eta, step, bounds)), state, accept


def _chosen(which: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(which, one, other), first, second)


def _new_search(eta: Array) -> _Search:
    zeros, far, none = np.zeros(eta.shape, eta.dtype), np.asarray(np.inf, eta.dtype), np.zeros(eta.shape, bool)
    best = _Point(zeros, Cumulants(far, zeros, np.diag(zeros)), far, zeros, far, far)  # pyright: ignore
    radius, count = np.asarray(tuning.FIRST_RADIUS, eta.dtype), np.zeros((), np.int32)
    return _Search(best, zeros, radius, np.asarray(False), count, Conflict(zeros, none, none), count)  # pyright: ignore


class _TrustRegionNewton(optx.AbstractMinimiser):
    """`_advance` as an optimistix solver, for a search that is part of a larger program.

    The objective's auxiliary output is K's cumulants and the caller's extras. The state is the search and the best
    point's extras. It ends in `nonlinear_divergence` if it stops further from the targets than `rtol`.
    """

    rtol: float = tuning.TOLERANCE
    atol: float = 0.0
    norm: Callable[[Any], Array] = optx.max_norm

    def init(self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Any:
        return jax.tree.map(jnp.asarray, _new_search(y)), jax.tree.map(jnp.zeros_like, aux_struct[1])

    def step(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        _, (at, extras) = fn(y, args)
        y, search, accepted = _advance(args, y, at, state[0])
        return y, (search, _chosen(accepted, extras, state[1])), (at, extras)

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        failed = state[0].done & ~(state[0].best.miss < self.rtol)
        return state[0].done, optx.RESULTS.where(failed, optx.RESULTS.nonlinear_divergence, optx.RESULTS.successful)

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return state[0].best.eta, (state[0].best.at, state[1]), {}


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
    largest_radius: float = tuning.LARGEST_RADIUS,
) -> DualSolution:
    """Minimise the dual from `eta`. Nothing here may depend on a value that is being differentiated.

    `magnitude` is the offset already taken from each quantity, which sets its rounding error.
    If `status` is already a failure, the answer is eta = 0. `exact` and `curved` are those of `find_conflict`.
    `ranges` says how much each quantity can vary, where that is known. The search gives up once its trust region is
    wider than `largest_radius`.
    """
    target, eta = _begin(bounds, magnitude, eta, status, *map(_as_array, (exact, curved, ranges, largest_radius)))
    if is_transforming():

        def objective(eta: Array, target: _Target) -> tuple[Array, Any]:
            at, extras = cumulants(eta)
            return dual(at.log_mean, eta, target.bounds), (at, extras)

        options = {"has_aux": True, "max_steps": max_steps, "throw": False}
        search, extras = optx.minimise(objective, _TrustRegionNewton(), eta, target, **options).state
    else:
        # Stepping from Python lets K and the step compile apart, and every problem then shares the step.
        search, extras = _new_search(eta), None
        for _ in range(max_steps):
            at, fresh = cumulants(eta)
            eta, search, accepted = _advance(target, eta, at, search)
            extras = fresh if accepted else extras
            if search.done:
                break
    return _conclude(target, search, status)._replace(extras=extras)


def _as_array(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value)


@compiled
def _begin(
    bounds: Bounds,
    magnitude: Array,
    eta: Array,
    status: Status,
    exact: Array,
    curved: Array,
    ranges: Array,
    radius: Array,
) -> tuple[_Target, Array]:
    bounds, each = bounds.without(~status.ok), lambda value, dtype: jnp.broadcast_to(value, eta.shape).astype(dtype)
    eta = jnp.where(bounds.certain == 0, jnp.where(status.ok, eta, 0), tuning.CERTAIN * bounds.certain)
    magnitude = each(jnp.abs(magnitude), eta.dtype)
    return _Target(bounds, magnitude, each(exact, bool), curved, each(ranges, eta.dtype), radius), eta


@compiled
def _conclude(target: _Target, search: _Search, status: Status) -> DualSolution:
    """Name the cause if the search missed its targets."""
    bounds, magnitude, exact, curved, *_ = target
    eta, at, _, each, joint, _ = search.best
    eps, varies = jnp.finfo(eta.dtype).eps, search.scale > 0
    conflict, bounds = search.conflict, bounds.shifted(-search.conflict.shift)
    slope = jnp.abs(residual(at.mean, eta, bounds))
    leaks = (bounds.certain != 0) & ~(slope <= tuning.MOST_LEFT)
    constant = ~varies & (bounds.certain == 0) & ~(slope <= tuning.CONSTANT_MISS * eps * (magnitude + jnp.abs(at.mean)))
    missed, free = ~(each < tuning.TOLERANCE), varies & ((eta != 0) | (bounds.lower == bounds.upper))
    # Infeasible beliefs send their multipliers off along a ray, which singles them out.
    reach = jnp.abs(eta) * search.scale
    furthest = jnp.max(reach, initial=0)
    ended, apart = (
        search.done | (search.steps >= tuning.ENOUGH_STEPS),
        ~(joint < tuning.JOINT_ALLOWANCE * tuning.TOLERANCE),
    )
    # Rows that are all but dependent run off together, and leave the model as it was. A tight belief's multiplier is
    # large too, but its row's spread has shrunk to match.
    exponent = jnp.max(jnp.abs(eta) * jnp.minimum(search.scale, deviations(at.covariance, bounds)), initial=0)
    hidden = ended & ~jnp.any(missed) & (apart | (exponent * eps > tuning.LOST_DIGITS))
    # An inequality that binds is an equality too.
    pressed = varies & (free | (slope > 0)) & ~jnp.any(missed) & jnp.any(bounds.lower < bounds.upper)
    aim = jnp.where(eta == 0, jnp.clip(at.mean, bounds.lower, bounds.upper), bounds.binding(eta))
    held = find_conflict(
        at.mean, at.covariance, bounds._replace(lower=aim, upper=aim), magnitude, pressed, exact, curved
    )
    status = status.flag("infeasible", constant, constant)
    status = status.flag("infeasible", leaks, leaks | (reach > tuning.BLAMED_SHARE * furthest))
    status = status.flag("nearly_dependent", conflict.unreadable, conflict.unreadable)
    status = status.flag("infeasible", conflict.beyond_rounding, conflict.shift != 0)
    runaway = jnp.any(missed) & ended & (furthest > tuning.RUNAWAY)
    status = status.flag("infeasible", runaway, reach > tuning.BLAMED_SHARE * furthest)
    status = status.flag("nearly_dependent", held.unreadable, held.unreadable)
    status = status.flag("nearly_dependent", hidden, free).flag("not_converged", jnp.any(missed) | apart, missed)
    return DualSolution(eta, at, None, status, free, conflict.shift)


def implicit_eta(found: DualSolution, mean: Callable[[Array], Array], bounds: Bounds) -> Array:
    """eta* again, with the derivative that the implicit function theorem gives it."""
    slope = bounds.binding(found.eta) - mean(found.eta) + bounds.uncertainty**2 * found.eta
    change = jnp.where(found.free & jnp.isfinite(slope), slope - jax.lax.stop_gradient(slope), 0)
    hessian = spectrum(found.at.covariance, detached(bounds), found.free)
    # Dependent rows cannot move apart, so that part of a change is projected out.
    curvature = jnp.where(hessian.values < hessian.floor, jnp.inf, hessian.values)
    parts = hessian.vectors.T @ (hessian.inverse_scale * change)
    return found.eta - hessian.inverse_scale * (hessian.vectors @ (parts / curvature))
