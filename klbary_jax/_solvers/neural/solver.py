"""Algorithms 2 and 3: a network learns the drift, or the value function."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array

from ..._base import Interrupted, Status, as_count, as_function, replace, require, require_memory
from ..._problem import AbstractSolver, Clock, History, Problem, Request, Solution, constraints
from ..._simulation import build_grid, check_tails, find_fault, make_grid, steps_per_segment
from .batches import Setup
from .blame import ran_away, verdict
from .envelope import untraced, with_derivatives
from .features import LearnedPolicy, UserNetwork, time_features
from .finishing import finish
from .gauss_newton import GaussNewton
from .gradient_descent import AsPrinted, Descent
from .importance import find_scouts
from .networks import SMALL, new_network
from .pilot import PILOT_PATHS, Pilot, run_pilot
from .training import State, Trained, Trainer, train
from .warm_start import warm_start

_MOST_STEPS = 4096
_ROUGHEST = 0.15
_OPTIMISER = optax.contrib.muon(0.02, beta=0.9, adam_b2=0.99, consistent_rms=0.2)
_PRINTED_OPTIMISER = optax.adam(1e-3)


def _floats(value: Any) -> Array:
    return jnp.asarray(np.asarray(value, jnp.result_type(float)))


class Learner(AbstractSolver):
    """What `LearnDrift` and `LearnValue` share."""

    network: Callable[[Array], Any] | None = None
    optimiser: optax.GradientTransformation | None = eqx.field(static=True, default=None, kw_only=True)
    num_paths: int | None = eqx.field(static=True, default=None, kw_only=True)
    num_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    tolerance: float = eqx.field(static=True, default=2e-4, kw_only=True)
    as_printed: bool = eqx.field(static=True, default=False, kw_only=True)
    progress: bool | None = eqx.field(static=True, default=None, kw_only=True)

    _learns_value: ClassVar[bool]

    def __check_init__(self) -> None:
        for name, least in (("num_paths", 1), ("num_steps", 2), ("max_steps", 1)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least)
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise ValueError("`optimiser` must be an optax optimiser, such as optax.adam(1e-3).")

    def _refusal(self, problem: Problem) -> str | None:
        return None

    def _pilot(self, problem: Problem, key: Array) -> tuple[Pilot, int]:
        """The pilot, on a grid fine enough for the coefficients unless the user chose one."""
        smooth, sharp = (64, 256) if problem.x0.size <= SMALL else (32, 96)
        default = 100 if self.as_printed else sharp if constraints.traits(problem).sharp else smooth
        steps = steps_per_segment(problem, self.num_steps or default)
        while True:
            size = 8192.0 * steps * (len(constraints.early_dates(problem)) + 1) * problem.x0.size
            require_memory(size, f"A pilot run of {steps:,} steps", "Lower `num_steps`.")
            pilot = run_pilot(problem, steps, key, self.network is None)
            excess = float(pilot.roughness) / _ROUGHEST
            if self.num_steps or steps >= _MOST_STEPS or (excess <= 1 and pilot.sound):
                return pilot, steps
            steps = min(_MOST_STEPS, 32 * math.ceil(steps / 32 * (1.1 * excess if 1 < excess < 6 else 8)))

    def _policy(self, problem: Problem, pilot: Pilot, key: Array) -> LearnedPolicy:
        d = problem.x0.size
        if self.network is None:
            times = eqx.filter_eval_shape(
                time_features, problem, Clock(problem.horizon, problem.horizon, jnp.asarray(0))
            ).size
            network = new_network(d, d + pilot.features.edge_scales.size, times, self._learns_value, key)
        else:
            module, wanted = as_function(self.network, "network"), 1 if self._learns_value else d
            try:
                size = eqx.filter_eval_shape(module, jnp.zeros(1 + d)).size
            except (TypeError, ValueError):
                size = None
            if size != wanted:
                raise ValueError(f"`network` must map {1 + d} inputs, the time and the state, to {wanted} outputs.")
            network = UserNetwork(module, _floats(0.1))
        blank = _floats(np.zeros((len(constraints.early_dates(problem)) + 1, 1)))
        return LearnedPolicy(
            _floats(np.zeros(constraints.count(problem))), pilot.features, network, blank, blank, self._learns_value
        )

    def _plan(self, problem: Problem, request: Request, pilot: Pilot, steps: int) -> tuple[Trainer, Setup, Setup]:
        """How to train, on what batches, and on what batches to finish."""
        d, traits = problem.x0.size, constraints.traits(problem)
        scouts = None if self.as_printed else find_scouts(problem, steps, pilot)
        defaults = self.network is None and self.optimiser is None and not self.as_printed
        if defaults and d + pilot.features.edge_scales.size <= SMALL:
            trainer, paths, per_point = GaussNewton(self.tolerance), 2048 if steps * d <= 128 else 1024, 4 * d
        else:
            pathwise = traits.continuous and scouts is None
            trainer = Descent(self.optimiser or _OPTIMISER, self.tolerance * d, pathwise)
            paths, per_point = 1024 if self.as_printed else 64 if pathwise else 256, 60 * d + 400
        paths = 64 * math.ceil((self.num_paths or paths) / 64)
        size = float(paths) * steps * (len(constraints.early_dates(problem)) + 1) * per_point
        require_memory(size, "A training batch", "Lower `num_paths` or `num_steps`.")
        power = 3 if traits.sharp else 2
        setup = Setup(
            problem,
            scouts,
            paths,
            steps,
            1 if self.as_printed else power,
            np.asarray(request.eta is None),
            request.mesh,
        )
        final = setup._replace(num_paths=4096 if d <= 3 else 1024, steps=steps + min(steps, 128), power=power)
        return trainer, setup, final

    def _solve(self, problem: Problem, request: Request) -> Solution:
        name = type(self).__name__
        if request.key is None:
            raise ValueError(f"{name} simulates paths, so it needs `key`, such as jax.random.key(0).")
        keys = jr.split(request.key, 5)
        if request.traced:
            if request.eta is not None:
                raise ValueError(
                    "A learner has no derivatives at a given `eta` or of a Relative target. Use an exact solver."
                )
            solution = self._solve(untraced(problem), request._replace(traced=False))
            return with_derivatives(solution, problem, 2 * self._pilot(solution.problem, keys[0])[1], keys[1])

        count = constraints.count(problem)
        pilot, steps = self._pilot(problem, keys[0])
        eta = _floats(np.zeros(count)) if request.eta is None else request.eta
        state = State(
            self._policy(problem, pilot, keys[1]), eta, _floats(np.zeros((count, count))), None, jnp.asarray(0, int)
        )
        status = constraints.check_inputs(problem, request.eta is None)
        if not pilot.sound:
            status = status.then(
                find_fault(problem.average(), keys[0], PILOT_PATHS, make_grid(problem, steps, 1), None)
            )
        if int(status.code):
            return _unfinished(name, problem, request, state, None, status)
        if request.start is not None:
            policy, eta = warm_start(problem, state.policy, request.start, steps, keys[2], eta, request.eta is None)
            state = state._replace(policy=policy, eta=eta)
        trainer, setup, final = self._plan(problem, request, pilot, steps)
        if self.as_printed:
            first, _ = finish(final._replace(num_paths=16384), None, state.eta, keys[2], 16)
            if int(first.status.code):
                return _unfinished(name, problem, request, state, None, first.status)
            state, targets = state._replace(eta=first.eta), first.achieved - constraints.offsets(problem)
            log_mean = -first.divergence - first.eta @ targets
            trainer = AsPrinted(self.optimiser or _PRINTED_OPTIMISER, self.tolerance, False, log_mean, targets)

        def so_far(trained: Trained) -> Solution:
            return _unfinished(name, problem, request, trained.state, trained, status.flag("interrupted", True))

        on_chunk = request.on_chunk
        state = state._replace(memory=trainer.begin(state.policy))
        limit = self.max_steps or trainer.default_steps
        trained = train(
            trainer, setup, state, keys[3], limit, self.progress, name, lambda now: on_chunk and on_chunk(so_far(now))
        )
        try:
            if trained.ending == "interrupted":
                raise KeyboardInterrupt
            solution = _finished(name, request, trained, final, keys[4])
        except KeyboardInterrupt:
            raise Interrupted(so_far(trained)) from None
        if on_chunk is not None:
            on_chunk(solution)
        return solution


def _history(problem: Problem, trained: Trained) -> History:
    entries = trained.entries
    return History(
        *map(_floats, (entries.loss, entries.beliefs + np.asarray(constraints.offsets(problem)), entries.eta))
    )


def _unfinished(
    name: str, problem: Problem, request: Request, state: State, trained: Trained | None, status: Status
) -> Solution:
    """A model with no final sample behind it, and so no divergence or value function."""
    unknown, history = _floats(np.nan), trained and _history(problem, trained)
    policy = replace(state.policy, level=unknown * state.policy.level)
    return Solution(
        problem,
        state.eta,
        unknown,
        unknown * state.eta,
        unknown,
        name,
        history,
        status,
        policy,
        state.covariance,
        request.anchors,
    )


def _finished(name: str, request: Request, trained: Trained, final: Setup, key: Array) -> Solution:
    problem, policy = final.problem, trained.state.policy
    done, level = finish(final, policy, trained.state.eta, key, 8)
    policy = policy if level is None else replace(policy, eta=trained.state.eta, remaining=level[0], level=level[1])
    status = done.status
    # Training's eta differs from the final one by design, and by at most a quarter of the gap: see `move_eta`.
    gap = float(done.gap)
    poor = (
        not gap <= max(0.25, 0.05 * float(done.divergence)) or float(done.miss) > 0.02 + 0.001 * done.eta.size + gap / 4
    )
    if trained.ending != "converged" or poor:
        status = status.flag("not_converged", True)
        # Scenarios from a training that was cut short cannot show that the beliefs are at fault.
        if trained.ending == "limit" and len(trained.entries.loss) < 50:
            status = Status.fine(done.eta.size).flag("not_converged", True)
    trusted = not poor and trained.ending == "converged"
    suspect = (
        "infeasible",
        "infinite_multiplier",
        *(() if trusted else ("few_effective_scenarios", "nearly_dependent")),
    )
    if status.has(*suspect):
        status = verdict(problem, final.steps, key)
    status = check_tails(problem, status, done.eta, done.covariance, done.achieved, done.divergence)
    solution = Solution(
        problem,
        *done[:4],
        name,
        _history(problem, trained),
        status,
        policy,
        done.covariance,
        request.anchors,
        done.shifts,
    )
    if done.status.has("nonfinite_drift", "nonfinite_belief"):
        # Chasing a heavy tail makes the paths explode, so that cause is looked for first.
        state, grid = trained.state, build_grid(problem, "graded", final.steps)
        centres = constraints.offsets(problem)
        cause = check_tails(problem, Status.fine(state.eta.size), state.eta, state.covariance, centres, _floats(0))
        fault = find_fault(replace(solution, eta=state.eta), key, 8 * final.num_paths, grid, None)
        cause = cause.flag("training_failed", ran_away(problem, state.policy, grid, key, 8 * final.num_paths))
        cause = cause.then(done.status if fault.has("nonfinite_belief") else fault)
        return _unfinished(name, problem, request, state, trained, cause)
    return solution


class LearnDrift(Learner):
    """Algorithm 2: a network learns the control sigma^-1 (theta - mu_bar), in any dimension.

    It trains on its own model's paths, lowering the variance of their log weights, while eta takes damped
    Newton steps. It stops by its own diagnostics, then finds eta and the divergence on a larger sample.

    Args:
        network: Your own equinox module, from `1 + d` inputs (the time and the state, standardised) to `d`
            outputs. The default is sized to the problem, and also sees the distance to each indicator's edge.
        optimiser: Your own optax optimiser. By default small networks take Gauss-Newton steps, and others Muon's.
        num_paths: Paths in a batch, rounded up to a multiple of 64. By default 64 to 2,048.
        num_steps: Time steps in training. By default 32 to 256, and more if the coefficients are stiff.
        max_steps: The most updates.
        tolerance: Training stops once the gap that it could still remove is about this, in nats a dimension.
        as_printed: Run the paper's algorithm: eta from Algorithm 1, then average drift paths on an even
            grid, the printed loss, and Adam at 0.001.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """

    _learns_value: ClassVar[bool] = False


class LearnValue(Learner):
    """Algorithm 3: a network learns log omega, whose gradient gives the drift, in any dimension.

    Its solutions have a value function. It trains as `LearnDrift` does and takes the same arguments, except
    that a `network` has one output.
    """

    _learns_value: ClassVar[bool] = True
