"""What a learner decides before it trains: its grid, its network, its trainer and its batches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..._base import as_function, require_memory
from ..._problem import Clock, Problem, Request, constraints
from ..._simulation import steps_per_segment
from .batches import Setup
from .features import LearnedPolicy, UserNetwork, time_features
from .gauss_newton import GaussNewton
from .gradient_descent import Descent
from .importance import find_scouts
from .networks import SMALL, new_network
from .pilot import Pilot, run_pilot
from .training import Trainer

_MOST_STEPS = 4096
_ROUGHEST = 0.15
_OPTIMISER = optax.contrib.muon(0.02, beta=0.9, adam_b2=0.99, consistent_rms=0.2)


def floats(value: Any) -> Array:
    """Converted on the host, which compiles nothing."""
    return jnp.asarray(np.asarray(value, jnp.result_type(float)))


class Options(NamedTuple):
    """A learner's arguments."""

    network: Callable[[Array], Any] | None
    optimiser: optax.GradientTransformation | None
    num_paths: int | None
    num_steps: int | None
    tolerance: float
    as_printed: bool
    learns_value: bool


class Plan(NamedTuple):
    trainer: Trainer
    training: Setup
    finishing: Setup


def fitting_pilot(options: Options, problem: Problem, key: Array) -> tuple[Pilot, int]:
    """The pilot, on a grid fine enough for the coefficients unless the user chose one."""
    smooth, sharp = (64, 256) if problem.x0.size <= SMALL else (32, 96)
    default = 100 if options.as_printed else sharp if constraints.traits(problem).sharp else smooth
    steps = steps_per_segment(problem, options.num_steps or default)
    while True:
        size = 8192.0 * steps * (len(constraints.early_dates(problem)) + 1) * problem.x0.size
        require_memory(size, f"A pilot run of {steps:,} steps", "Lower `num_steps`.")
        pilot = run_pilot(problem, steps, key, options.network is None)
        excess = float(pilot.roughness) / _ROUGHEST
        if options.num_steps or steps >= _MOST_STEPS or (excess <= 1 and pilot.sound):
            return pilot, steps
        steps = min(_MOST_STEPS, 32 * math.ceil(steps / 32 * (1.1 * excess if 1 < excess < 6 else 8)))


def new_policy(options: Options, problem: Problem, pilot: Pilot, key: Array) -> LearnedPolicy:
    d = problem.x0.size
    if options.network is None:
        times = eqx.filter_eval_shape(
            time_features, problem, Clock(problem.horizon, problem.horizon, jnp.asarray(0))
        ).size
        network = new_network(d, d + pilot.features.edge_scales.size, times, options.learns_value, key)
    else:
        module, wanted = as_function(options.network, "network"), 1 if options.learns_value else d
        try:
            size = eqx.filter_eval_shape(module, jnp.zeros(1 + d)).size
        except (TypeError, ValueError):
            size = None
        if size != wanted:
            raise ValueError(f"`network` must map {1 + d} inputs, the time and the state, to {wanted} outputs.")
        network = UserNetwork(module, floats(0.1))
    blank = floats(np.zeros((len(constraints.early_dates(problem)) + 1, 1)))
    return LearnedPolicy(
        floats(np.zeros(constraints.count(problem))), pilot.features, network, blank, blank, options.learns_value
    )


def plan_training(options: Options, problem: Problem, request: Request, pilot: Pilot, steps: int) -> Plan:
    d, traits = problem.x0.size, constraints.traits(problem)
    scouts = None if options.as_printed else find_scouts(problem, steps, pilot)
    defaults = options.network is None and options.optimiser is None and not options.as_printed
    if defaults and d + pilot.features.edge_scales.size <= SMALL:
        trainer, paths, per_point = GaussNewton(options.tolerance), 2048 if steps * d <= 128 else 1024, 4 * d
    else:
        pathwise = traits.continuous and scouts is None
        trainer = Descent(options.optimiser or _OPTIMISER, options.tolerance * d, pathwise)
        paths, per_point = 1024 if options.as_printed else 64 if pathwise else 256, 60 * d + 400
    paths = 64 * math.ceil((options.num_paths or paths) / 64)
    size = float(paths) * steps * (len(constraints.early_dates(problem)) + 1) * per_point
    require_memory(size, "A training batch", "Lower `num_paths` or `num_steps`.")
    power = 3 if traits.sharp else 2
    setup = Setup(
        problem, scouts, paths, steps, 1 if options.as_printed else power, np.asarray(request.eta is None), request.mesh
    )
    final = setup._replace(num_paths=4096 if d <= 3 else 1024, steps=steps + min(steps, 128), power=power)
    return Plan(trainer, setup, final)
