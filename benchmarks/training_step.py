"""How much of a large matrix product's rate a training step reaches, counting its matrix products alone."""

import math

import equinox as eqx
import jax.extend.core
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import klbary_jax as kb
from klbary_jax._problem import build
from klbary_jax._solvers import Request
from klbary_jax._solvers.neural.training import planning
from klbary_jax._solvers.neural.training.loop import State, run_chunk

from .common import best_time, problem_and_truth, row


def operations(jaxpr):
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            summed = (equation.invars[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
            total += 2 * equation.outvars[0].aval.size * math.prod(summed)
        inner = sum(map(operations, jax.extend.core.jaxprs_in_params(equation.params)))
        total += inner * (equation.params["length"] if equation.primitive.name == "scan" else 1)
    return total


def measure(problem, key):
    system = build(problem).system
    options = kb.LearnValue()._options(system)
    pilot, steps = planning.fitting_pilot(options, system, key, planning.usual_steps(system))
    trainer, setup, *_ = plan = planning.plan_training(options, system, Request(), pilot, steps)
    policy = planning.new_policy(options, system, pilot, key, plan.regresses)
    state = State(policy, 0 * policy.eta, jnp.eye(policy.eta.size), trainer.begin(policy), jnp.asarray(0))
    seconds = best_time(lambda: run_chunk(trainer, setup, state, key, np.asarray(trainer.chunk))) / trainer.chunk
    return seconds, operations(eqx.filter_make_jaxpr(trainer.update)(setup, state, key)[0].jaxpr) / seconds


square = jnp.ones((2048, 2048))
peak = 2 * 2048**3 / best_time(lambda: square @ square)
row("matrix product, GFLOP/s", peak / 1e9)
row("case", "milliseconds", "GFLOP/s", "share")
for name in ("moments", "wells-10", "wells-50", "affine-100"):
    seconds, rate = measure(problem_and_truth(name)[0], jr.key(0))
    row(name, 1000 * seconds, rate / 1e9, rate / peak)
