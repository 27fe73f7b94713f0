"""Algorithms 2 and 3: a network learns the drift, or the value function."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array

from .. import _constraints
from .._beliefs import replace
from .._faults import check_tails
from .._inputs import as_count, as_function, call_checked, require, require_memory
from .._problem import Problem
from .._results import Interrupted, Status
from .._solution import AbstractSolver, History, Request, Solution
from .._time import Clock, steps_per_segment
from .batches import Setup
from .envelope import untraced, with_derivatives
from .features import LearnedPolicy, UserNetwork, time_features
from .finishing import finish
from .gauss_newton import GaussNewton
from .gradient_descent import AsPrinted, Descent
from .networks import new_network, K
from .pilot import Pilot, find_scouts, run_pilot
from .training import State, Trained, Trainer, train
from .warm_start import warm_start

_SMALL = 8  # the most inputs for which Gauss-Newton steps pay
_MOST_STEPS = 4096
_ROUGHEST = 0.15
_ADAM = optax.chain(optax.clip_by_global_norm(K('CLIP',100.0)), optax.contrib.muon(K('LR',2e-2),beta=K('MB',0.9),adam_b2=0.99,consistent_rms=0.2) if K('MU',1) else optax.adam(K('LR',2e-2), b2=0.99))
_PRINTED_ADAM = optax.adam(1e-3)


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
        for name, least in (("num_paths", 64), ("num_steps", 2), ("max_steps", 1)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least)
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise ValueError("`optimiser` must be an optax optimiser, such as optax.adam(1e-3).")

    def _refusal(self, problem: Problem) -> str | None:
        return None

    def _pilot(self, problem: Problem, key: Array) -> tuple[Pilot, int]:
        """The pilot, on a grid fine enough for the coefficients unless the user chose one."""
        traits = _constraints.traits(problem)
        default = K('NS',100 if self.as_printed else (256 if problem.x0.size <= _SMALL else 96) if traits.sharp else 64 if problem.x0.size <= _SMALL else 32)
        steps = steps_per_segment(problem, self.num_steps or default)
        while True:
            pilot = run_pilot(problem, steps, key, self.network is None)
            roughness = float(pilot.roughness)
            if self.num_steps or steps >= _MOST_STEPS or roughness <= _ROUGHEST or pilot.status.has("singular_diffusion") and steps > 256:
                return pilot, steps
            steps = min(_MOST_STEPS, math.ceil(steps * (min(1.2 * roughness / _ROUGHEST, 8) if math.isfinite(roughness) else 8)))

    def _policy(self, problem: Problem, pilot: Pilot, key: Array) -> LearnedPolicy:
        d, segments = problem.x0.size, len(_constraints.early_dates(problem)) + 1
        inputs = d + pilot.features.edge_scales.size
        if self.network is None:
            clock = Clock(problem.horizon, problem.horizon, np.zeros((), int))
            times = eqx.filter_eval_shape(time_features, problem, clock).size
            wide, narrow = (int(K('WI',12 + 2 * inputs)), int(K('NA',12))) if inputs <= _SMALL else (int(K('WI',32 + 4 * inputs)), int(K('NA',32)))
            network = new_network(d, inputs, times, wide, narrow, self._learns_value, key)
        else:
            module = as_function(self.network, "network")
            wanted = 1 if self._learns_value else d
            try:
                size = eqx.filter_eval_shape(module, jnp.zeros(1 + d)).size
            except (TypeError, ValueError):
                size = None
            if size != wanted:
                raise ValueError(f"`network` must map {1 + d} inputs, the time and the state, to {wanted} outputs.")
            network = UserNetwork(module, jnp.asarray(0.1, float))
        blank = jnp.asarray(np.zeros((segments, 1)), float)
        return LearnedPolicy(pilot.features, network, blank, blank, self._learns_value)

    def _solve(self, problem: Problem, request: Request) -> Solution:
        if request.key is None:
            raise ValueError(f"{type(self).__name__} simulates paths, so it needs `key`, such as jax.random.key(0).")
        if request.traced:
            if request.eta is not None:
                raise ValueError("A learner has no derivatives at a given `eta`. Use an exact solver.")
            solution = self._solve(untraced(problem), request._replace(traced=False))
            return with_derivatives(solution, problem, self._pilot(solution.problem, request.key)[1], request.key)
        return self._learn(problem, request, jr.split(request.key, 5))

    def _learn(self, problem: Problem, request: Request, keys: Array) -> Solution:
        d, count, name = problem.x0.size, _constraints.count(problem), type(self).__name__
        traits = _constraints.traits(problem)
        pilot, steps = self._pilot(problem, keys[0])
        policy = self._policy(problem, pilot, keys[1])
        eta = jnp.asarray(np.zeros(count), float) if request.eta is None else request.eta
        status = _constraints.check_inputs(problem, request.eta is None)
        status = pilot.status if int(status.code) == 0 else status

        def provisional(trained: Trained | None, status: Status) -> Solution:
            """A model with no final sample behind it, and so no divergence."""
            unknown = jnp.asarray(np.nan, float)
            now = trained.state if trained else State(policy, eta, jnp.zeros((count, count)), None, unknown)
            history = trained and _history(problem, trained)
            return Solution(problem, now.eta, unknown, unknown * eta, unknown, name, history, status, now.policy, now.covariance, request.anchors)

        if int(status.code):
            return provisional(None, status)
        if request.start is not None:
            policy, eta = warm_start(problem, policy, request.start, steps, keys[2], eta, request.eta is None)

        newton = self.network is None and self.optimiser is None and d + policy.features.edge_scales.size <= _SMALL
        scouts = None if self.as_printed else find_scouts(problem, steps, pilot)
        pathwise = traits.continuous and scouts is None
        num_paths = self.num_paths or int(K('NP',1024 if self.as_printed or newton and traits.sharp else 2048 if newton else 64 if pathwise else 512))
        num_paths = 64 * math.ceil(num_paths / 64)
        segments = len(_constraints.early_dates(problem)) + 1
        require_memory(float(num_paths) * steps * segments * (4 * d if newton else 60 * d + 400), "A training batch", "Lower `num_paths` or `num_steps`.")
        power = 1 if self.as_printed else 3 if traits.sharp else 2
        setup = Setup(problem, scouts, num_paths, steps, power, request.eta is None, request.mesh)
        final = setup._replace(num_paths=4096 if d <= _SMALL else 1024, steps=steps * (3 if traits.sharp else 4) // 2, power=max(power, 2))
        chunks = 8

        trainer: Trainer
        if self.as_printed:
            first, _ = finish(final._replace(num_paths=16384), None, eta, keys[2], 16)
            if int(first.status.code):
                return provisional(None, first.status)
            eta, targets = first.eta, first.achieved - _constraints.offsets(problem)
            trainer = AsPrinted(self.optimiser or _PRINTED_ADAM, self.tolerance, False, -first.divergence - eta @ targets, targets)
        else:
            trainer = GaussNewton(self.tolerance) if newton else Descent(self.optimiser or _ADAM, self.tolerance, pathwise)

        def on_chunk(trained: Trained) -> None:
            if request.on_chunk is not None:
                request.on_chunk(provisional(trained, status.flag("interrupted", True)))

        state = State(policy, eta, jnp.asarray(np.zeros((count, count)), float), trainer.begin(policy), jnp.asarray(0, int))
        trained = train(trainer, setup, state, keys[3], self.max_steps or trainer.default_steps, self.progress, name, on_chunk)
        if trained.ending == "interrupted":
            raise Interrupted(provisional(trained, status.flag("interrupted", True)))

        policy = trained.state.policy
        done, level = finish(final, policy, trained.state.eta, keys[4], chunks)
        if K('V',0): print('gap',done.gap,'miss',done.miss)
        policy = policy if level is None else replace(policy, remaining=level[0], level=level[1])
        status = done.status
        if trained.ending != "converged" and not status.has("infeasible") or float(done.gap) > max(0.25, 0.05 * float(done.divergence)):
            status = status.flag("not_converged", True)
        status = check_tails(problem, status, done.eta, done.covariance, done.achieved, done.divergence)
        history = _history(problem, trained)
        solution = Solution(problem, *done[:4], name, history, status, policy, done.covariance, request.anchors)
        if request.on_chunk is not None:
            request.on_chunk(solution)
        return solution


def _history(problem: Problem, trained: Trained) -> History:
    entries = trained.entries
    return History(*map(jnp.asarray, (entries.loss, entries.beliefs + np.asarray(_constraints.offsets(problem)), entries.eta)))


class LearnDrift(Learner):
    _learns_value: ClassVar[bool] = False


class LearnValue(Learner):
    _learns_value: ClassVar[bool] = True
