"""The `MonteCarlo` solver.

Draw N paths from a proposal Q, and give each the prior weight w = exp(-int varsigma dt) dQ[mu_bar] / dQ / N. The sum of
w exp(-eta . Y) then estimates omega(0, x0) at every eta, so the dual is that of a weighted table of scenarios. The
proposal is the average model itself if that leaves a sound sample, and is adapted otherwise.

Exact steps go straight from each of the beliefs' dates to the next. Any others have a bias, which a second sample
measures on the same Brownian motion with half the steps.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import Status, as_count, compiled, compiled_to_repeat, concrete, detached, padded_size, replace
from ..._beliefs import Bounds
from ..._dual import Tilted, newton, sample_cumulants, tilt
from ..._importance import (
    Drawn,
    Method,
    Order,
    adapted,
    draw,
    find_broken,
    method_for,
    outline_steps,
    plain_proposal,
    route_for,
)
from ..._simulation import Proposal, Route, nested_room, nested_steps, resolution, room_for
from ..._system import STATED_ERRORS, Answer, Figures, System, Terms
from ..base import AbstractSolver, Request
from .derivatives import Replay, sensitivities
from .policy import NoDrift

_MOST_PATHS, _FEWEST_PATHS = 500_000, 50_000  # by default: less noise, against the wait
_WORK = 12_000_000  # normals, which set the default between those
_SOUND_SHARE = 0.25  # of the paths: an effective sample that no proposal need improve on
_FEWEST_EFFECTIVE = 100  # paths, below which a standard error means little
_BIAS_FACTOR = 2  # times the change with half the steps, which covers a bias that falls more slowly than the step
_MOST_DOUBLINGS = 3  # of the steps, while their bias stands out from the noise
_HARMLESS_BIAS = 3e-4  # nats, or this share of a larger divergence
_WORST_BIAS = 0.25  # likewise, beyond which the answer is refused
_CERTAIN = 40.0
_DEPTH = 6.0  # standard deviations, to which a sample is taken to have looked


class _Estimate(NamedTuple):
    drawn: Drawn
    tilted: Tilted


def _log_prior(drawn: Drawn, count: Array) -> Float[Array, " paths"]:
    return drawn.log_weights - jnp.log(count.astype(drawn.log_weights.dtype))


def _tilted(values: Array, log_prior: Array, terms: Terms, given: Array | None, **options: object) -> Tilted:
    """The weights that meet the beliefs, or else those at the `given` multipliers."""
    if given is None and values.shape[1]:
        return tilt(values, log_prior, terms.centred, magnitude=jnp.abs(terms.offsets), **options)  # pyright: ignore
    eta = jnp.zeros(0, values.dtype) if given is None else given
    at = sample_cumulants(values, log_prior, eta)
    log_weights = log_prior - values @ eta - at.log_mean
    divergence = newton.divergence_at(at.log_mean, eta, at.mean, terms.centred, solved=False)
    share = 1 / (log_weights.size * jnp.sum(jnp.exp(2 * log_weights)))
    return Tilted(log_weights, eta, divergence, at.mean, share, at.covariance, Status.fine(eta.size), 0 * eta)


@compiled_to_repeat
def _tilted_sample(
    drawn: Drawn, count: Array, terms: Terms, given: Array | None, max_steps: int, mesh: object
) -> Tilted:
    assert drawn.terms is not None
    return _tilted(drawn.terms.values, _log_prior(drawn, count), terms, given, max_steps=max_steps, mesh=mesh)


@compiled
def _is_sound(share: Array, status: Status, broken: Array, room: float) -> Bool[Array, ""]:
    return (status.ok & (share * room >= _SOUND_SHARE)) | (broken >= 0)


@compiled_to_repeat
def _standard_error(estimate: _Estimate, count: Array, solving: bool) -> Float[Array, ""]:
    """Of the divergence, by the delta method. Where eta is solved for, its own noise is of second order."""
    drawn, tilted = estimate
    assert drawn.terms is not None
    influence = weights = jnp.exp(tilted.log_weights)
    if not solving:
        influence = weights * (1 + (drawn.terms.values - tilted.achieved) @ tilted.eta)
    return jnp.sqrt(jnp.maximum(jnp.sum(influence**2) - 1 / count, 0))


@compiled_to_repeat
def _log_mean(drawn: Drawn, eta: Array) -> Float[Array, ""]:
    assert drawn.terms is not None
    return jax.nn.logsumexp(drawn.terms.log_weights(eta))


@compiled
def _answer(tilted: Tilted, terms: Terms, noise: Array, bias: Array, before: Status, num_paths: int) -> Answer:
    effective = tilted.ess * tilted.log_weights.size
    size = jnp.maximum(1, jnp.abs(tilted.divergence))
    status = before.then(tilted.status).flag("few_effective_scenarios", ~(effective >= _FEWEST_EFFECTIVE))
    status = status.flag("too_few_steps", ~(bias <= _WORST_BIAS * size))
    error = detached(STATED_ERRORS * noise + _BIAS_FACTOR * bias)
    figures = Figures(tilted.eta, tilted.divergence, tilted.achieved + terms.offsets, error, tilted.covariance, status)
    # As in an exact solver, a large multiplier stands in for an infinite one.
    policy = NoDrift(
        jnp.where(jnp.isinf(tilted.eta), _CERTAIN * jnp.sign(tilted.eta), tilted.eta), detached(effective), num_paths
    )
    return Answer(figures, policy, tilted.shifts, reach=jnp.asarray(_DEPTH, error.dtype))


@compiled
def _with_fault(before: Status, fault: Status, broken: Array) -> Status:
    code = jnp.where(broken >= 0, fault.code, 0)
    return before.then(Status(code, jnp.zeros_like(before.culprits), fault.time))


class _Run:
    """One solve, on numbers that carry no derivatives."""

    def __init__(self, system: System, method: Method, request: Request, num_paths: int, max_steps: int) -> None:
        assert request.key is not None
        self.system = system
        self.method = method
        self.given = detached(request.eta)
        self.max_steps = max_steps
        self.key = request.key
        self.order = Order(request.key, np.int32(num_paths), padded_size(num_paths), mesh=request.mesh)
        self.room = self.order.size / num_paths
        self.zeros: Any = np.zeros(system.rows.count, system.x0.dtype)

    def routes(self, num_steps: int | None) -> tuple[Route, Route | None]:
        """The route of the sample; and unless that is exact, the same with half the steps."""
        timeline = self.system.timeline
        if num_steps is None:
            return route_for(self.system, self.method, outline_steps(timeline)), None
        coarse, fine = nested_steps(timeline, num_steps, room_for(nested_room(timeline, num_steps)))
        return (
            replace(route_for(self.system, self.method, fine), substeps=np.int32(1)),
            replace(route_for(self.system, self.method, coarse), substeps=np.int32(2)),
        )

    def estimate(self, route: Route, proposal: Proposal | None) -> _Estimate:
        drawn = draw(route, proposal, self.zeros, self.order)
        options = self.given, self.max_steps, self.order.mesh
        return _Estimate(drawn, _tilted_sample(drawn, self.order.num_paths, self.system.rows.terms, *options))

    def _adapted(self, route: Route) -> Proposal:
        bounds = self.system.rows.terms.centred
        if self.given is None:
            return adapted(route, self.zeros, bounds, self.key)
        return adapted(route, self.given, _unbounded(bounds), self.key)

    def sound_estimate(self, route: Route) -> tuple[_Estimate, Proposal | None]:
        """From the average model if that will do, and else from an adapted proposal."""
        first = self.estimate(route, None)
        is_sound = _is_sound(first.tilted.ess, first.tilted.status, first.drawn.broken, self.room)

        def again() -> tuple[_Estimate, Proposal]:
            proposal = self._adapted(route)
            return self.estimate(route, proposal), proposal

        if concrete(is_sound) is None:
            return jax.lax.cond(is_sound, lambda: (first, plain_proposal(route)), again)
        return (first, None) if is_sound else again()

    def bias(self, estimate: _Estimate, coarse: Route, proposal: Proposal | None) -> Float[Array, ""]:
        """How far the divergence moves with half the steps."""
        eta = estimate.tilted.eta
        return abs(_log_mean(draw(coarse, proposal, self.zeros, self.order), eta) - _log_mean(estimate.drawn, eta))


@compiled
def _unbounded(bounds: Bounds) -> Bounds:
    return bounds.without(jnp.asarray(True))


def _stands_out(bias: Array, noise: Array, tilted: Tilted) -> bool:
    """Whether more steps are worth their wait. That cannot be told under `jit` or `vmap`."""
    known = concrete((bias, noise, tilted.divergence, tilted.status.code))
    if known is None or int(known[3]):
        return False
    return float(known[0]) > max(3 * float(known[1]), _HARMLESS_BIAS * max(1, float(known[2])))


class MonteCarlo(AbstractSolver):
    """The paper's Algorithm 1 for any problem: multipliers and a divergence from weighted paths, with no drift.

    It takes any dimension, jumps, path statistics and beliefs, and composes with `jit`, `vmap` and `grad`. Its solution
    can be sampled, diagnosed and saved, and can start a learner.

    Args:
        num_paths: How many paths. By default from 50,000 to 500,000, the more the cheaper they are.
        num_steps: Time steps, where steps between the beliefs' dates cannot be exact. If left out they are measured,
            and doubled while their bias stands out from the noise.
        max_steps: The most Newton steps for eta.
    """

    num_paths: int | None = eqx.field(static=True, default=None)
    num_steps: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=100)

    def __check_init__(self) -> None:
        as_count(_FEWEST_PATHS if self.num_paths is None else self.num_paths, "num_paths", _FEWEST_EFFECTIVE)
        as_count(2 if self.num_steps is None else self.num_steps, "num_steps", 2)
        as_count(self.max_steps, "max_steps")

    def _refusal(self, system: System) -> str | None:
        return None

    def _paths(self, system: System, num_steps: int | None) -> int:
        if self.num_paths is not None:
            return self.num_paths
        steps = system.timeline.segments if num_steps is None else nested_room(system.timeline, num_steps)
        return padded_size(int(np.clip(_WORK / (steps * system.x0.size), _FEWEST_PATHS, _MOST_PATHS)))

    def _solve(self, system: System, request: Request) -> Answer:
        if request.key is None:
            raise ValueError("MonteCarlo simulates paths, and needs `key`, such as jax.random.key(0).")
        fixed = detached(system)
        method = method_for(fixed)
        num_steps = None if method.exact else resolution(fixed, self.num_steps, num_paths=1).steps
        run = _Run(fixed, method, request, self._paths(fixed, num_steps), self.max_steps)
        route, coarse = run.routes(num_steps)
        estimate, proposal = run.sound_estimate(route)
        noise = _standard_error(estimate, run.order.num_paths, request.eta is None)
        bias: Any = np.zeros((), noise.dtype) if coarse is None else run.bias(estimate, coarse, proposal)
        for _ in range(_MOST_DOUBLINGS if self.num_steps is None else 0):
            if num_steps is None or not _stands_out(bias, noise, estimate.tilted):
                break
            num_steps *= 2 ** math.ceil(min(math.log2(float(bias) / (3 * float(noise) + _HARMLESS_BIAS)) + 1, 2))
            route, coarse = run.routes(num_steps)
            assert coarse is not None
            estimate = run.estimate(route, proposal)
            noise = _standard_error(estimate, run.order.num_paths, request.eta is None)
            bias = run.bias(estimate, coarse, proposal)
        before = request.before or Status.fine(system.rows.count)
        broken = concrete(estimate.drawn.broken)
        if broken is None:
            before = before.flag("nonfinite_drift", estimate.drawn.broken >= 0)
        elif broken >= 0:
            stepped, _ = _Run(fixed, method._replace(exact=False), request, 1, 1).routes(num_steps or 500)
            before = _with_fault(
                before, find_broken(stepped, None if method.exact else proposal, run.order, broken), broken
            )
        tilted = estimate.tilted
        if request.traced:
            replay = Replay(method, num_steps, route, proposal, run.order)
            tilted = _with_derivatives(system, estimate, replay, request.eta, self.max_steps)
        return _answer(tilted, system.rows.terms, noise, bias, before, run.order.size)


@compiled_to_repeat
def _with_derivatives(
    system: System, estimate: _Estimate, replay: Replay, given: Array | None, max_steps: int
) -> Tilted:
    """The same tilt, as a function of the problem's numbers."""
    drawn, tilted = estimate
    assert drawn.terms is not None
    log_prior, values = sensitivities(system, replay, _log_prior(drawn, replay.order.num_paths), drawn.terms.values)
    start = jnp.where(jnp.isfinite(tilted.eta), tilted.eta, 0)
    again = _tilted(values, log_prior, system.rows.terms, given, start=start, max_steps=max_steps, traced=True)
    return again._replace(status=tilted.status)
