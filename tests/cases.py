"""Problems with known answers, the changes of variable that keep them, and the true gap."""

import contextlib
import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import klbary_jax as kb

ROOT = Path(__file__).parents[1]


class Case(NamedTuple):
    problem: kb.Problem
    eta: list
    divergence: float
    drifts: list  # (t, x, drift)


PAPER_EXPERTS = [lambda t, x: 4 * t - 0.7 * x, lambda t, x: 3 * (t + jnp.sin(4 * jnp.pi * t + jnp.pi / 12) - x)]
WELLS_EXPERTS = [lambda t, x: 2 * (x - x**3), lambda t, x: 0.5 - x]


def paper(*beliefs, weights=None):
    return kb.Problem(PAPER_EXPERTS, weights, diffusion=1.0, x0=0.0, horizon=1.0, beliefs=beliefs)


def wells(*beliefs):
    return kb.Problem(WELLS_EXPERTS, [0.6, 0.4], diffusion=0.8, x0=0.0, horizon=1.0, beliefs=beliefs)


@functools.cache
def case(name):
    at = lambda *drifts: [
        (t, x, value) for (t, x), value in zip([(0.5, 0), (0.9, 0.7), (0.9, 1.4)], drifts, strict=True)
    ]
    if name == "pure":
        return Case(paper(), [], 1.175929, at(1.9134, 0.4013, -0.9708))
    if name == "interval":
        beliefs = (kb.Running(lambda t, x: x < t, equals=0.2), kb.Terminal(lambda x: (0.8 < x) & (x < 1.2), equals=0.9))
        return Case(paper(*beliefs), [7.013, -3.007], 3.2116, at(3.876, 2.252, -3.589))
    if name == "moments":
        below = kb.Running(lambda t, x: x < 1 - (0.5 - t) ** 2, equals=0.8)
        beliefs = below, kb.Terminal(lambda x: x, equals=1), kb.Terminal(lambda x: (x - 1) ** 2, equals=0.05)
        return Case(paper(*beliefs), [1.531, -0.386, 7.901], 1.6811, at(2.455, 1.672, -3.155))
    if name == "tail":
        return Case(paper(kb.Terminal(lambda x: x < -1, equals=0.05)), [-5.9125], 1.42040, at(1.8074, 0.4013, -0.9708))
    assert name == "wells"
    drifts = [(0, 0, 0.6863), (0.5, -0.5, 0.4768), (0.5, 1, -0.1210)]
    return Case(wells(kb.Terminal(lambda x: x, equals=0.5)), [-0.61471], 0.26388, drifts)


class Change(NamedTuple):
    """X = forward(Z) on a clock that runs `stretch` times slower, for a scalar Z of constant volatility."""

    forward: object
    inverse: object
    stretch: float = 1.0

    def drift(self, drift, sigma):
        slope = jax.grad(self.forward)

        def changed(t, x):
            z = self.inverse(x)
            return (slope(z) * drift(t / self.stretch, z) + jax.grad(slope)(z) * sigma**2 / 2) / self.stretch

        return changed

    def problem(self, problem):
        sigma = float(problem.diffusion)

        def belief(old):
            if old.running:
                return kb.Running(
                    lambda t, x: old.fn(t / self.stretch, self.inverse(x)) / self.stretch, equals=old.lower
                )
            return kb.Terminal(lambda x: old.fn(self.inverse(x)), equals=old.lower)

        return kb.Problem(
            [self.drift(expert, sigma) for expert in problem.experts],
            problem.weights,
            diffusion=lambda t, x: jax.grad(self.forward)(self.inverse(x)) * sigma / self.stretch**0.5,
            x0=self.forward(problem.x0),
            horizon=problem.horizon * self.stretch,
            beliefs=[belief(old) for old in problem.beliefs],
        )


def rescaled(scale=1.0, shift=0.0, stretch=1.0):
    return Change(lambda z: scale * z + shift, lambda x: (x - shift) / scale, stretch)


CHANGES = {
    "plain": rescaled(),
    "bent": Change(jnp.exp, jnp.log),
    "small": rescaled(1e-4),
    "large": rescaled(1e4),
    "shifted": rescaled(shift=100.0),
    "slow": rescaled(stretch=252.0),
}


class Mix(NamedTuple):
    """X = matrix Z + offset, for independent scalar problems Z with the same horizon.

    Each of `parts` stands `copies` times.
    """

    parts: list
    copies: int
    matrix: np.ndarray
    offset: np.ndarray

    def split(self, x):
        return (np.linalg.inv(self.matrix) @ (x - self.offset)).reshape(len(self.parts), self.copies)

    def drift(self, drifts):
        each = lambda t, x: [jax.vmap(drift, (None, 0))(t, z) for drift, z in zip(drifts, self.split(x), strict=True)]
        return lambda t, x: self.matrix @ jnp.concatenate(each(t, x))

    def problem(self):
        def belief(i, old):
            if old.running:
                return kb.Running(lambda t, x: jax.vmap(old.fn, (None, 0))(t, self.split(x)[i]), equals=old.lower)
            return kb.Terminal(lambda x: jax.vmap(old.fn)(self.split(x)[i]), equals=old.lower)

        stack = lambda field: np.repeat([float(getattr(part, field)) for part in self.parts], self.copies)
        return kb.Problem(
            [self.drift(experts) for experts in itertools.product(*(part.experts for part in self.parts))],
            [np.prod(weights) for weights in itertools.product(*(np.asarray(part.weights) for part in self.parts))],
            diffusion=self.matrix * stack("diffusion"),
            x0=self.matrix @ stack("x0") + self.offset,
            horizon=self.parts[0].horizon,
            beliefs=[belief(i, old) for i, part in enumerate(self.parts) for old in part.beliefs],
        )


def mix(parts, copies=1, seed=0, rotation=False):
    rng, d = np.random.default_rng(seed), len(parts) * copies
    turn = lambda: np.linalg.qr(rng.standard_normal((d, d)))[0]
    if rotation:
        return Mix(parts, copies, turn(), np.zeros(d))
    return Mix(parts, copies, turn() @ np.diag(rng.uniform(0.5, 2, d)) @ turn(), rng.standard_normal(d))


@functools.cache
def exact(name):
    return kb.solve(
        case(name).problem, kb.FiniteDifference(num_points=16384 if name == "interval" else 4096, num_steps=512)
    )


def true_gap(problem, drift, exact_drift, num_paths=4096, num_steps=400):
    """KL(Q[drift] || Q[exact_drift]) by a plain Euler loop that shares no code with the package.

    `drift` may be a solution, whose arrays are then arguments, so that many solutions compile once.
    """
    drift = drift.drift if isinstance(drift, kb.Solution) else drift
    return float(_true_gap(problem, drift, exact_drift, num_paths, num_steps))


@eqx.filter_jit
def _true_gap(problem, drift, exact_drift, num_paths, num_steps):
    left, d = np.linspace(1, 0, num_steps + 1) ** 3, problem.x0.size

    def one(t, dt, x, noise):
        sigma = jnp.asarray(problem.diffusion(t, x) if callable(problem.diffusion) else problem.diffusion)
        sigma = sigma if sigma.ndim == 2 else jnp.diag(jnp.broadcast_to(sigma, (d,)))
        theta = drift(t, x)
        error = (1 / sigma if d == 1 else jnp.linalg.inv(sigma)) @ (theta - exact_drift(t, x)).reshape(d)
        return x + theta * dt + (sigma @ noise).reshape(x.shape) * jnp.sqrt(dt), jnp.sum(error**2) * dt / 2

    def step(x, entry):
        return jax.vmap(one, (None, None, 0, 0))(*entry[:2], x, jr.normal(entry[2], (num_paths, d)))

    x0 = jnp.broadcast_to(problem.x0, (num_paths, *problem.x0.shape))
    steps = problem.horizon * (1 - left[:-1]), problem.horizon * -np.diff(left), jr.split(jr.key(99), num_steps)
    return jnp.mean(jnp.sum(jax.lax.scan(step, x0, steps)[1], axis=0))


def brownian(*beliefs, x0=0.0, horizon=1.0, diffusion=1.0):
    """One expert with no drift, for which every tilt has a closed form."""
    return kb.Problem([kb.Affine(0.0)], diffusion=diffusion, x0=x0, horizon=horizon, beliefs=beliefs)


def identity(x):
    return x


def square(x):
    return x**2


@functools.cache
def solved(name):
    """The default solver's answer, shared among tests."""
    return kb.solve(case(name).problem)


@functools.cache
def learned(name, solver):
    return kb.solve(case(name).problem, solver(), key=jr.key(1))


def near(value, **tolerance):
    return pytest.approx(
        value if isinstance(value, dict) else float(value), **{name: float(each) for name, each in tolerance.items()}
    )


def assert_within(estimate, truth, error, bias=0.0):
    """Within four standard errors, and any allowance for the time step."""
    np.testing.assert_array_less(np.abs(np.asarray(estimate) - truth), 4 * np.asarray(error) + bias + 1e-12)


@contextlib.contextmanager
def compilations():
    """The functions lowered within, whether or not a cache then has their code."""
    seen = []
    listen = lambda event, duration, **about: seen.append(about) if "jaxpr_to_mlir" in event else None
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def single(*beliefs, drift=lambda t, x: 0 * x, diffusion=1.0, x0=0.0, horizon=1.0):
    return kb.Problem([drift], diffusion=diffusion, x0=x0, horizon=horizon, beliefs=beliefs)


def event_divergence(believed, own):
    return believed * np.log(believed / own) + (1 - believed) * np.log((1 - believed) / (1 - own))


def run_python(code, *arguments, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        cwd=ROOT,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def errors(solution, name, change):
    """The largest errors in the divergence, eta and the drift, in the plain case's units."""
    known, change = case(name), CHANGES[change]

    def drift_error(t, z, drift):
        point = t * change.stretch, change.forward(float(z))
        expected = change.drift(lambda t, z: drift, float(known.problem.diffusion))(*point)
        return abs(solution.drift(*point) - expected) * change.stretch / jax.grad(change.forward)(float(z))

    eta = np.max(np.abs(np.asarray(solution.eta) - known.eta), initial=0)
    return (
        abs(float(solution.divergence) - known.divergence),
        eta,
        float(max(drift_error(*point) for point in known.drifts)),
    )
