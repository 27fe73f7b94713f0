"""Problems that no change of coordinates takes apart, and whose optimal drift is known.

Choose any smooth phi(t, x). With the terminal cost -phi(T, x), the running cost
d phi / dt + mu . grad phi + trace(Sigma Hess phi) / 2 + |sigma' grad phi|^2 / 2 and eta = 1, log omega is phi.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np

import klbary_jax as kb


def _ridges(curve, rng, d, count, steepness):
    """sum_j a_j curve(w_j . x - b_j t), and the trace of its Hessian against root root'."""
    w, b = rng.normal(0, steepness / d**0.5, (count, d)), rng.normal(0, steepness, count)
    a, bend = np.where(rng.random(count) < 0.7, 1.0, -0.5), jax.vmap(jax.grad(jax.grad(curve)))
    phi = lambda t, x: a @ curve(w @ x - b * t)
    return phi, lambda t, x, root: (a * bend(w @ x - b * t)) @ jnp.sum((w @ root) ** 2, axis=1)


def cones(rng, d):
    return _ridges(lambda z: -jnp.sqrt(1 + z**2), rng, d, 2 * d, 1.5)


def waves(rng, d):
    return _ridges(lambda z: 0.7 * jnp.cos(z), rng, d, d, 1.5)


def worst_of(rng, d):
    w, b = rng.normal(0, 1.5 / d**0.5, (3, d, d)), rng.normal(0, 1, (3, d))
    return lambda t, x: -2 * jnp.sum(jax.nn.logsumexp(w @ x + b * t, axis=1)), None


def bowls(rng, d):
    w, centres = rng.normal(0, 1 / d**0.5, (d // 2, 3, d)), rng.normal(0, 1, (d // 2, 3))
    return lambda t, x: -jnp.sum(jnp.log(2 + jnp.sum((w @ x - centres * t) ** 2, axis=1))) * (1 + t), None


def products(rng, d):
    w, b = rng.normal(0, 1 / d**0.5, (2, d, d)), rng.normal(0, 1, (2, d))
    return lambda t, x: jnp.sum(jnp.prod(jnp.tanh(w @ x + b * t), axis=0)) - x @ x / 4, None


POTENTIALS = {form.__name__: form for form in (cones, waves, worst_of, bowls, products)}


def _drift(name, rng, d):
    a, b = rng.normal(0, 1 / d**0.5, (2, d, d))
    return {
        "tanh": lambda t, x: a @ jnp.tanh(2 * b @ x) - x / 2,
        "swirl": lambda t, x: (a - a.T) @ x - x + jnp.sin(b @ x + 3 * t),
    }[name]


def _root(name, rng, d):
    mixed, w = np.linalg.cholesky(0.6 * np.eye(d) + 0.4), rng.normal(0, 1 / d**0.5, (d, d))
    return {"unit": np.eye(d), "correlated": mixed, "local": lambda x: (1 + 0.3 * jnp.tanh(w @ x))[:, None] * mixed}[
        name
    ]


class Coupled(NamedTuple):
    problem: kb.Problem
    value: float  # -log omega(0, x0)
    drift: Callable  # the optimal one
    costs: tuple[Callable, Callable]


def coupled(d, potential="cones", drift="tanh", noise="unit", seed=0, scale=1.0, horizon=1.0):
    """To be solved at eta = (1, 1). By default it is `coupled-d`. `scale` and `horizon` change only the units."""
    rng = np.random.default_rng([seed, d])
    (phi, trace), mu, given = POTENTIALS[potential](rng, d), _drift(drift, rng, d), _root(noise, rng, d)
    root = given if callable(given) else lambda z: given
    trace = trace or (lambda s, z, root: jnp.sum(root * (jax.hessian(phi, 1)(s, z) @ root)))

    def running(t, x):
        s, z = t / horizon, x / scale
        ageing, slope = jax.grad(phi, (0, 1))(s, z)
        return (ageing + mu(s, z) @ slope + trace(s, z, root(z)) / 2 + jnp.sum((slope @ root(z)) ** 2) / 2) / horizon

    def optimal(t, x):
        s, z = t / horizon, x / scale
        return (mu(s, z) + root(z) @ (jax.grad(phi, 1)(s, z) @ root(z))) * scale / horizon

    unit, terminal = scale / horizon**0.5, lambda x: -phi(1.0, x / scale)
    problem = kb.Problem(
        [lambda t, x: mu(t / horizon, x / scale) * scale / horizon],
        diffusion=unit
        if noise == "unit"
        else (lambda t, x: unit * root(x / scale))
        if callable(given)
        else unit * given,
        x0=np.zeros(d),
        horizon=horizon,
        beliefs=[kb.Terminal(terminal, equals=0), kb.Running(running, equals=0)],
    )
    return Coupled(problem, -float(phi(0.0, jnp.zeros(d))), optimal, (terminal, running))


def with_targets(case, paths=4000, steps=200):
    """The same, with the costs' means under the optimum as targets, by Heun's rule. So eta is to be found as (1, 1)."""
    problem, (terminal, running), dt = case.problem, case.costs, float(case.problem.horizon) / steps

    def step(x, entry):
        (t, dw), sigma = entry, problem.diffusion
        sigma = sigma(t, x) if callable(sigma) else sigma
        kick = sigma @ dw if sigma.ndim == 2 else sigma * dw
        after = x + kick + dt * (case.drift(t, x) + case.drift(t + dt, x + kick + dt * case.drift(t, x))) / 2
        return after, dt * (running(t, x) + running(t + dt, after)) / 2

    def path(key):
        noise = dt**0.5 * jr.normal(key, (steps, problem.x0.size))
        end, costs = jax.lax.scan(step, problem.x0, (dt * jnp.arange(steps), noise))
        return jnp.stack([terminal(end), jnp.sum(costs)])

    targets = np.asarray(jax.lax.map(path, jr.split(jr.key(0), paths), batch_size=500), float).mean(axis=0)
    beliefs = [kb.Terminal(terminal, equals=targets[0]), kb.Running(running, equals=targets[1])]
    model = {name: getattr(problem, name) for name in ("diffusion", "x0", "horizon")}
    return case._replace(problem=kb.Problem(problem.experts, **model, beliefs=beliefs))


def basket(d=10, level=65.0, chance=0.05):
    """Its divergence is 0.0650 +- 0.0003, from 4 million draws."""
    root = np.linspace(0.15, 0.4, d)[:, None] * np.linalg.cholesky(0.6 * np.eye(d) + 0.4)
    belief = kb.Probability(lambda x: jnp.mean(x) < level, equals=chance)
    sigma = lambda t, x: x[:, None] * root
    return kb.Problem([kb.Affine(0.05)], diffusion=sigma, x0=np.full(d, 100.0), horizon=1, beliefs=[belief])
