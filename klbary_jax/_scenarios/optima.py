"""The scenarios of a solution, made right: of equal weight, tested against the solution, and meeting its beliefs.

They come by the cheapest route that passes the test. First is the model itself or a proposal, if the steps are exact or
the model has jumps. Then comes the solution's drift, and then that with more steps. A miss that outlasts these is the
solution's own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import compiled, compiled_to_repeat, concrete, detached, is_traced, on_host, padded_size
from .._beliefs import Quantile, Shortfall
from .._importance import Drawn, Method, method_for
from .._simulation import GaussianSteps, resolution
from .._system import Optimum, OtherDrift, Steering, System
from .balancing import balanced
from .calibration import PATHS_PER_ROW, calibrated
from .checks import FINER, Claim, Misses, blame_sampler, blame_solution, evidence_of, misses, needs_weights
from .drawing import Sampler, centred, mean_path, sampler_for, unweighed, with_proposal
from .recording import steering_policy
from .schedules import Options, chosen_steps, schedule_for

_SOUND_SHARE = 0.9  # the effective share of the paths, below which another route is tried
_MOST_REDRAWS = 2  # with more steps
_GREATER_EFFORT = 4  # times the usual work of rejection, for scenarios that would be wrong without their weights
_SPARE_SHARE, _FEWEST_SPARES = 0.5, 500  # of paths, for an equally weighted sample to choose from
_MOST_POOLS = 3  # each with four times the spare paths of the last


def method_of(system: System, options: Options) -> Method:
    """The method that every model of a problem takes if it can, so that they share their noise."""
    # A sample can meet a running belief in itself only if its steps show that belief's value.
    degrees = 2, 2 if options.weighted else 1
    with on_host(system):
        return method_for(system, may_be_exact=options.scheme is None, degrees=degrees)


def is_outlined(system: System, method: Method, options: Options) -> bool:
    has_other_beliefs = len(method.absorbed) < len(system.rows.beliefs)
    has_bridge = method.exact and not (system.jumps or system.memory.has_extremes)
    return has_other_beliefs and has_bridge and options.leaves_steps_to_us


def steps_for(system: System, method: Method, options: Options, drift: OtherDrift | None = None) -> int | None:
    """How many steps to ask of the grid. Exact steps need none between the saved times."""
    if method.exact and options.leaves_steps_to_us and options.save_at is not None:
        return None
    if not isinstance(options.grid, str):
        return options.num_steps or options.grid.size
    # Without `save_at` the steps are the saved times too, so there are no fewer than usual.
    return chosen_steps(system, options.num_steps, drift, None if options.save_at is None else options.num_paths)


class Attempt(NamedTuple):
    """Paths by one sampler, and their test."""

    sampler: Sampler
    num_paths: int
    drawn: Drawn
    misses: Misses
    effective: Float[Array, ""]
    means: Float[Array, "times d"] | None = None  # of a Gaussian optimum whose beliefs are all linear

    @property
    def is_hidden(self) -> bool:
        return concrete((self.misses, self.effective)) is None

    @property
    def is_broken(self) -> bool:
        return bool(self.drawn.broken >= 0)

    @property
    def is_sound(self) -> bool:
        is_even = float(self.effective) >= _SOUND_SHARE * self.num_paths
        return is_even and not (self.is_broken or self.misses.beyond.any())


class Verdict(NamedTuple):
    """What a user must be told."""

    message: str
    blames_solution: bool = False


class Drawer:
    """Draws one solution's scenarios. `system` is the solution's own, or carries further statistics."""

    def __init__(self, solved: Optimum, system: System, labels: Sequence[str], options: Options) -> None:
        self.solved = solved
        self.system = system
        self.labels = labels
        self.options = options
        self.claim = Claim.of(solved)
        self.method = method_of(system, options)
        self.is_traced = is_traced((system, solved.figures.eta, solved.policy))
        spares = max(int(_SPARE_SHARE * options.num_paths), _FEWEST_SPARES)
        self.count = options.num_paths + (0 if options.weighted else spares)

    def _unseen(self, method: Method) -> np.ndarray:
        """The rows whose values the paths do not give."""
        return method.absorbed_rows(self.system) & np.asarray(self.system.rows.layout.running, bool)

    def _is_linear(self, method: Method) -> bool:
        """Whether the optimum is a Gaussian chain, and its exact mean meets the beliefs."""
        rows = self.system.rows
        is_absorbed = method.exact and len(method.absorbed) == len(rows.beliefs)
        return is_absorbed and not (rows.beliefs and (rows.traits.degree > 1 or self.solved.policy.learned))

    def _sampler(self, steered: bool, num_steps: int | None, options: Options) -> Sampler:
        system = self.system
        method = self.method
        control = None
        if steered:
            method = Method()
            control = Steering(steering_policy(self.solved, system), system)
        if num_steps is None:
            num_steps = steps_for(system, method, options)
        with on_host((system.timeline, options.save_at, options.grid)):
            schedule = schedule_for(system, options, num_steps, tight=method.exact or self.is_traced)
        outlined = is_outlined(system, method, options)
        eta = self.solved.figures.eta
        sampler = sampler_for(system, method, schedule, options, outlined=outlined, eta=eta, control=control)
        return sampler if steered else with_proposal(sampler, self.claim, options, self.count)

    def _drawn(self, sampler: Sampler, count: int) -> Attempt:
        means = None
        if self._is_linear(sampler.method):
            transition = sampler.route.transition
            assert isinstance(transition, GaussianSteps)
            ends = sampler.route.steps.grid.ends
            means, evidence = mean_path(transition, self.system.rows, ends, sampler.schedule.nodes)
            sampler = unweighed(sampler)
            count = self.options.num_paths
            drawn = sampler.draw(self.options, count)
        else:
            drawn = sampler.draw(self.options, count)
            evidence = evidence_of(detached(drawn._replace(states=None)))
        found = misses(self.claim, evidence, self._unseen(sampler.method))
        return Attempt(sampler, count, drawn, found, evidence.effective, means)

    def _attempt(self, steered: bool, num_steps: int | None = None, options: Options | None = None) -> Attempt:
        return self._drawn(self._sampler(steered, num_steps, options or self.options), self.count)

    def _starts_steered(self) -> bool:
        if not self.solved.policy.has_drift:
            return False
        status = concrete(self.solved.figures.status)
        if status is not None and not status.is_known("successful"):
            return True
        if self.method.exact and len(self.method.absorbed) == len(self.system.rows.beliefs):
            return False
        # Under a transformation no second route can be tried, and rejection by an indicator has no derivative.
        return self.is_traced or not (self.method.exact or self.system.jumps)

    def _with_more_steps(self, attempt: Attempt, steered: bool) -> tuple[Attempt, Verdict | None]:
        options = self.options
        may_redraw = options.leaves_steps_to_us and options.scheme is None
        same_times = options._replace(save_at=attempt.sampler.schedule.ts, grid="graded", scheme=None)
        for _ in range(_MOST_REDRAWS):
            has_miss = attempt.misses.beyond.any()
            if attempt.is_sound or attempt.is_broken or not (has_miss or may_redraw):
                return attempt, None
            more = max(FINER * (attempt.sampler.schedule.num_steps or 1), resolution(self.system, None).steps)
            finer = self._attempt(steered, more, same_times)
            what = attempt.misses.described(self.labels)
            if attempt.misses.stays_in(finer.misses):
                return attempt, Verdict(blame_solution(what, self.solved, more), blames_solution=True)
            if not may_redraw:
                return attempt, Verdict(blame_sampler(what, more))
            if not has_miss and float(finer.effective) < 1.05 * float(attempt.effective):
                return attempt, None
            attempt = finer
        if not attempt.misses.beyond.any():
            return attempt, None
        more = FINER * (attempt.sampler.schedule.num_steps or 1)
        return attempt, Verdict(blame_sampler(attempt.misses.described(self.labels), more))

    def _by_best_route(self) -> tuple[Attempt, Verdict | None]:
        """The first attempt that is sound, or else the last one that was worth making."""
        steered = self._starts_steered()
        attempt = self._attempt(steered)
        if attempt.is_hidden or attempt.is_sound or not self.solved.figures.status.is_known("successful"):
            return attempt, None
        if not steered and self.solved.policy.has_drift and not self.method.many_jumps:
            second = self._attempt(steered=True)
            has_fault = attempt.is_broken or attempt.misses.beyond.any()
            if has_fault or float(second.effective) > float(attempt.effective):
                attempt = second
                steered = True
        if not attempt.sampler.method.exact:
            return self._with_more_steps(attempt, steered)
        if attempt.misses.beyond.any():
            return attempt, Verdict(blame_solution(attempt.misses.described(self.labels), self.solved, None), True)
        return attempt, None

    def best_attempt(self) -> tuple[Attempt, Verdict | None]:
        """Paths by the best route. If rejection left them uneven enough to matter, it is given more work."""
        attempt, verdict = self._by_best_route()
        if verdict is not None or attempt.is_hidden or attempt.is_broken or not attempt.sampler.rejects:
            return attempt, verdict
        if self.is_traced or not needs_weights(attempt.drawn, attempt.num_paths):
            return attempt, None
        again = self._drawn(attempt.sampler._replace(effort=_GREATER_EFFORT), attempt.num_paths)
        return (attempt if again.is_broken or again.misses.beyond.any() else again), None

    def _chosen(self, attempt: Attempt) -> tuple[Array, Array]:
        """The states of an equally weighted sample from an attempt's pool, and whether it meets the beliefs."""
        options = self.options
        rows = self.system.rows
        drawn = attempt.drawn
        assert drawn.terms is not None and drawn.states is not None
        is_quantile = np.repeat([isinstance(each, Quantile | Shortfall) for each in rows.beliefs], rows.layout.sizes)
        marks = self._unseen(attempt.sampler.method), is_quantile.astype(bool)
        count = np.asarray(options.num_paths, np.int32)
        log_weights = _thinned(detached(drawn.log_weights), options.key)
        choice = balanced(self.claim, drawn.terms.values, log_weights, count, padded_size(options.num_paths), *marks)
        return _taken(drawn.states, log_weights, choice.chosen, count), choice.is_met

    def _balanced(self, attempt: Attempt) -> tuple[Array, Verdict | None]:
        """The states of an equally weighted sample. A pool that lacks the paths for that is drawn again, larger."""
        wanted = self.options.num_paths
        states, is_met = self._chosen(attempt)
        if concrete(is_met) is None or attempt.is_broken or wanted < PATHS_PER_ROW * self.system.rows.count:
            return states, None
        for _ in range(_MOST_POOLS - 1):
            if is_met:
                break
            attempt = self._drawn(attempt.sampler, wanted + 4 * (attempt.num_paths - wanted))
            states, is_met = self._chosen(attempt)
        unmet = Verdict("No equally weighted sample was found that meets every belief. Keep the weights.")
        return states, None if is_met else unmet

    def finished(self, attempt: Attempt, passed: bool) -> tuple[Array, Array | None, Verdict | None]:
        """The states, with padding; their log weights, unless those are equal; and anything that went wrong."""
        options = self.options
        drawn = attempt.drawn
        count = self.system.rows.count
        assert drawn.states is not None
        if attempt.means is not None:
            return centred(drawn.states, attempt.means, options.num_paths) if count else drawn.states, None, None
        assert drawn.terms is not None
        if not options.weighted:
            states, verdict = self._balanced(attempt)
            return attempt.sampler.filled(options, states), None, verdict
        states = attempt.sampler.filled(options, drawn.states)
        if passed and count and options.num_paths >= PATHS_PER_ROW * count:
            unseen = self._unseen(attempt.sampler.method)
            claim = self.claim._replace(terms=self.system.rows.terms, figures=self.solved.figures)
            return states, calibrated(claim, drawn.terms.values, drawn.log_weights, unseen), None
        return states, _normalised(drawn.log_weights), None


@compiled
def _normalised(log_weights: Array) -> Array:
    return jax.nn.log_softmax(log_weights)


@compiled_to_repeat
def _thinned(log_weights: Float[Array, " pool"], key: Array) -> Float[Array, " pool"]:
    """Equal weights. Should rejection have left very uneven ones, it goes on until hardly any weight is cut off."""
    weights = jax.nn.softmax(log_weights)
    # This is the mean weight of a path that is drawn by its weight, which is every weight if they are equal.
    ceiling = jnp.sum(weights**2) * jnp.sum(weights**2) * jnp.sum(weights > 0)
    uniforms = jax.random.uniform(jax.random.fold_in(key, np.iinfo(np.int32).max - 1), weights.shape, weights.dtype)
    return jnp.where(uniforms * ceiling * _SOUND_SHARE < weights, 0.0, -jnp.inf).astype(weights.dtype)


@compiled_to_repeat
def _taken(states: Array, log_weights: Array, chosen: Array, count: np.ndarray) -> Array:
    """A pool that is too small gives NaN, and never the same path twice."""
    return jnp.where(jnp.sum(log_weights > -jnp.inf) >= count, states[chosen], jnp.nan)
