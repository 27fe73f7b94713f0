"""What a learner decides before it trains: its grid, its network, its trainer and its batches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...._base import as_function, replace, require_memory, sizes
from ...._simulation import grading_power, steps_per_segment, walk
from ...._system import System
from ...base import Request
from .. import tuning
from ..model.features import count_time_features
from ..model.networks import new_network
from ..model.policy import LearnedPolicy, UserNetwork
from .batches import Setup
from .continuity import seems_continuous
from .gauss_newton import GaussNewton
from .gradient_descent import Descent
from .importance import find_pushes
from .loop import Trainer
from .pilot import Pilot, run_pilot
from .regression import Regression


def floats(value: Any) -> Array:
    """Converted on the host, which compiles nothing."""
    return jax.device_put(np.asarray(value, jnp.result_type(float)))


class Options(NamedTuple):
    """A learner's arguments."""

    network: Callable[[Array], Any] | None
    optimiser: optax.GradientTransformation | None
    num_paths: int | None
    num_steps: int | None
    tolerance: float
    learns_value: bool
    effort: float


class Plan(NamedTuple):
    trainer: Trainer
    training: Setup
    finishing: Setup
    trusted_steps: int  # the fewest that follow the coefficients
    disagreement: float

    @property
    def regresses(self) -> bool:
        return isinstance(self.trainer, Regression)

    def after_start(self, steps: int, free_paths: bool) -> "Plan":
        """From a good start, descent must above all do no harm."""
        trainer, training = self.trainer, self.training._replace(steps=steps)
        if isinstance(trainer, Regression | Descent):
            descent = Descent(None, trainer.tolerance, True) if isinstance(trainer, Regression) else trainer
            trainer, training = replace(descent, careful=True), self._as_for_scores(steps, free_paths)
        finishing = self.finishing._replace(steps=_final_steps(steps))
        return self._replace(trainer=trainer, training=training, finishing=finishing)

    def by_scores(self, free_paths: bool) -> "Plan | None":
        """With the score function's gradient in place of regression, or `None` if the plan has no regression.

        Pathwise derivatives explode on a ridge between modes, where paths that start together part. A score does not.
        """
        if not isinstance(self.trainer, Regression):
            return None
        training = self._as_for_scores(self.trusted_steps, free_paths)
        return self._replace(trainer=Descent(None, self.trainer.tolerance, False), training=training)

    def _as_for_scores(self, steps: int, free_paths: bool) -> Setup:
        """With the paths that a score's noise asks for, unless the user chose them."""
        more = tuning.SCORE_PATHS // _usual_paths(self.trainer) if free_paths else 1
        return self.training._replace(steps=steps, num_paths=more * self.training.num_paths)


def _usual_paths(trainer: Trainer) -> int:
    """In a batch of a large network."""
    if isinstance(trainer, Regression):
        return tuning.REGRESSION_PATHS
    return tuning.PATHWISE_PATHS if isinstance(trainer, Descent) and trainer.pathwise else tuning.SCORE_PATHS


def _regression_steps(system: System) -> int:
    """The targets' bias is of second order in the step if sigma is constant. In many dimensions noise hides it."""
    return tuning.REGRESSION_STEPS[system.noises > tuning.RATE_NOISES] if system.traits.additive else tuning.STEPS[0]


def _final_steps(steps: int) -> int:
    return steps + min(steps, tuning.FINAL_EXTRA_STEPS)


def usual_steps(system: System) -> int:
    smooth, edged = tuning.STEPS if system.x0.size <= tuning.SMALL else tuning.STEPS_IN_MANY_DIMENSIONS
    if system.jumps:
        count = float(walk(system.without_memory()).jumps)
        return min(max(2 * smooth, tuning.STEP_MULTIPLE * math.ceil(count / tuning.STEP_MULTIPLE)), tuning.MOST_STEPS)
    return edged if system.rows.traits.edges_at_dates else smooth


def fitting_pilot(options: Options, system: System, key: Array, usual: int) -> tuple[Pilot, int]:
    """The pilot, and its steps: the `usual` ones or as many more as the coefficients need, unless the user chose."""
    steps = steps_per_segment(system.timeline, options.num_steps or usual)
    while True:
        size = tuning.PILOT_FLOATS * tuning.PILOT_PATHS * steps * system.timeline.segments * system.x0.size
        require_memory(size, f"A pilot run of {steps:,} steps", "Lower `num_steps`.")
        pilot = run_pilot(system, steps, key, options.network is None)
        excess = float(pilot.roughness) / tuning.ROUGHEST
        if options.num_steps or steps >= tuning.MOST_STEPS or (excess <= 1 and pilot.sound):
            return pilot, steps
        growth = tuning.STEP_MARGIN * excess if 1 < excess < tuning.TRUSTED_EXCESS else tuning.BLIND_GROWTH
        steps = min(tuning.MOST_STEPS, tuning.STEP_MULTIPLE * math.ceil(steps / tuning.STEP_MULTIPLE * growth))


def new_policy(options: Options, system: System, pilot: Pilot, key: Array, regresses: bool = False) -> LearnedPolicy:
    """For regression the default network is a potential in both learners: its gradient has fewer weights to fit."""
    d = system.x0.size
    if options.network is None:
        times = count_time_features(system.timeline.segments)
        inputs = d + pilot.features.edge_scales.size
        network = new_network(d, inputs, times, options.learns_value or regresses, regresses, key)
    else:
        module, wanted = as_function(options.network, "network"), 1 if options.learns_value else d
        try:
            size = eqx.filter_eval_shape(module, jnp.zeros(1 + d)).size
        except (TypeError, ValueError):
            size = None
        if size != wanted:
            raise ValueError(f"`network` must map {1 + d} inputs, the time and the state, to {wanted} outputs.")
        network = UserNetwork(module, floats(tuning.USER_GAIN))
    blank = floats(np.zeros((system.timeline.segments, 1)))
    return LearnedPolicy(
        floats(np.zeros(system.rows.count)), pilot.features, network, blank, blank, options.learns_value
    )


def plan_training(options: Options, system: System, request: Request, pilot: Pilot, steps: int) -> Plan:
    d = system.x0.size
    pushes, defaults = find_pushes(system, steps, pilot), options.network is None and options.optimiser is None
    if defaults and d + pilot.features.edge_scales.size <= tuning.SMALL:
        trainer, paths, per_point = (
            GaussNewton(options.tolerance * (tuning.TOLERANCE_WITH_JUMPS if system.jumps else 1)),
            tuning.GAUSS_NEWTON_PATHS * (2 if steps * d <= tuning.CHEAP_PATH else 1),
            tuning.GAUSS_NEWTON_FLOATS * d,
        )
    else:
        pathwise = pushes is None and system.has_smooth_flow
        pathwise = pathwise and seems_continuous(system, pilot.ts, pilot.xs)
        trainer = Descent(options.optimiser, options.tolerance * d, pathwise)
        if pathwise and defaults:
            trainer = Regression(options.tolerance * d, system.noises)
        paths, per_point = _usual_paths(trainer), tuning.DESCENT_FLOATS * d + tuning.DESCENT_BASE_FLOATS
    return plan_with(options, system, request, pilot, steps, trainer, pushes, paths * sizes().batch_growth, per_point)


def plan_with(
    options: Options,
    system: System,
    request: Request,
    pilot: Pilot,
    steps: int,
    trainer: Trainer,
    pushes: Array | None,
    paths: int,
    per_point: int,
) -> Plan:
    """For a trainer that usually takes so many paths, and holds `per_point` floats for each path and step."""
    d = system.x0.size
    paths = tuning.PATH_MULTIPLE * math.ceil((options.num_paths or paths * options.effort) / tuning.PATH_MULTIPLE)
    size = float(paths) * steps * system.timeline.segments * per_point
    require_memory(size, "A training batch", "Lower `num_paths` or `num_steps`.")
    power, trusted, fine = grading_power(system), steps, steps
    if isinstance(trainer, Regression) and options.num_steps is None:
        fine = max(steps, steps_per_segment(system.timeline, tuning.STEPS[0]))
        steps = max(steps, steps_per_segment(system.timeline, _regression_steps(system)))
    setup = Setup(system, pushes, paths, steps, power, np.asarray(request.eta is None), request.mesh)
    paths = tuning.FINAL_PATHS_IN_FEW_DIMENSIONS if d <= tuning.FEW_DIMENSIONS else tuning.FINAL_PATHS
    paths = tuning.PATH_MULTIPLE * math.ceil(paths * options.effort / tuning.PATH_MULTIPLE)
    final = setup._replace(num_paths=paths, steps=_final_steps(fine))
    return Plan(trainer, setup, final, trusted, float(pilot.disagreement))
