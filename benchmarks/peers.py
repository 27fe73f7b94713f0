"""Paths, reweighting and finite differences, each beside what a user would otherwise run."""

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import torch
import torchsde
from entropy_pooling import ep
from scipy import linalg, optimize

import klbary_jax as kb
from tests.cases import case, paper

from .common import PATHS, STEPS, average_drift, best_time, row, timed, yardstick

KEY = jr.key(0)


class TorchModel(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return average_drift(t, x, torch.sin)

    def g(self, t, x):
        return torch.ones_like(x)


def torch_paths():
    with torch.no_grad():
        torchsde.sdeint(TorchModel(), torch.zeros(PATHS, 1), torch.tensor([0.0, 1.0]), method="euler", dt=1 / STEPS)


@jax.jit
@jax.vmap
def diffrax_paths(key):
    drift = diffrax.ODETerm(lambda t, x, args: average_drift(t, x, jnp.sin))
    terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, x, args: 1.0, diffrax.UnsafeBrownianPath((), key)))
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / STEPS, 0.0, adjoint=diffrax.ForwardMode()).ys


@jax.jit
def normals(key):
    return jax.lax.fori_loop(
        0, STEPS, lambda i, total: total + jr.normal(jr.fold_in(key, i), (PATHS,)), jnp.zeros(PATHS)
    )


def paths():
    model = paper().average()
    draw = lambda key=KEY: kb.sample(model, key=key, num_paths=PATHS, num_steps=STEPS, grid="even", save_at=[1.0])
    # Taking turns gives both the same share of the machine's quiet moments.
    ours, noise = np.min([(best_time(draw), best_time(lambda: normals(KEY))) for _ in range(5)], axis=0)
    row("paths, millions of steps a second", PATHS * STEPS / ours / 1e6)
    row("NumPy loop / ours", yardstick() / ours)
    row("torchsde / ours", best_time(torch_paths, 5) / ours)
    row("diffeqsolve / ours", best_time(lambda: diffrax_paths(jr.split(KEY, PATHS)), 9) / ours)
    row("ours / the normals alone", ours / noise)
    row("ours / ours with a Philox key", ours / best_time(lambda: draw(jr.key(0, impl="philox4x32")), 9))


def reweighting(count, size):
    values = np.random.default_rng(0).standard_normal((count, size))
    targets, prior = np.linspace(-1, 1, size) / size**0.5, np.full((count, 1), 1 / count)
    miss = lambda weights: float(np.abs(np.ravel(weights) @ values / np.sum(weights) - targets).max())
    ours = best_time(lambda: kb.reweight(values, equals=targets).weights, 15)
    row(
        f"reweight {count:,} x {size}: seconds, miss",
        ours,
        miss(np.asarray(kb.reweight(values, equals=targets).weights, float)),
    )
    rows, wanted = np.vstack([np.ones(count), values.T]), np.append(1, targets)[:, None]
    for method in ("TNC", "L-BFGS-B"):
        peer = lambda method=method: ep(prior, rows, wanted, method=method)
        row(f"entropy-pooling {method} / ours, its miss", best_time(peer, 15) / ours, miss(peer()))


def crank_nicolson(points, steps):
    """`moments` the plain way: banded solves, cell averages for the indicator, and a root finder on the slope."""
    xs, h = np.linspace(-4, 5, points + 1, retstep=True)
    dt = 1 / steps

    def log_omega(eta):
        omega = np.exp(-eta[1] * (xs - 1) - eta[2] * ((xs - 1) ** 2 - 0.05))
        for t in 1 - dt * (np.arange(steps) + 0.5):
            mean = average_drift(t, xs)
            below = np.clip((1 - (0.5 - t) ** 2 - xs) / h + 0.5, 0, 1)
            cost = (4 * t - 0.7 * xs - mean) ** 2 / 2 + eta[0] * (below - 0.8)
            down, up = dt / 4 * (1 / h**2 - mean / h), dt / 4 * (1 / h**2 + mean / h)
            bands = np.stack([-np.roll(up, 1), 1 + down + up + dt / 2 * cost, -np.roll(down, -1)])
            omega = 2 * linalg.solve_banded((1, 1), bands, omega) - omega
        return np.log(omega[points * 4 // 9])

    slope = lambda eta: [(log_omega(eta + 1e-4 * e) - log_omega(eta - 1e-4 * e)) / 2e-4 for e in np.eye(3)]
    eta = optimize.root(slope, np.zeros(3), tol=1e-4).x
    return eta, -log_omega(eta)


def finite_differences():
    known = case("moments")
    solution, cold = timed(lambda: kb.solve(known.problem))
    ours = best_time(lambda: kb.solve(known.problem), 7)
    misses = lambda eta, divergence: (
        abs(float(divergence) - known.divergence),
        float(np.abs(np.subtract(eta, known.eta)).max()),
    )
    row("moments by FiniteDifference: cold, compiled, errors", cold, ours, *misses(solution.eta, solution.divergence))
    # The coarsest grid that matches the reference values as ours does, to two units in their last digit.
    for points, steps in ((180, 50), (270, 100), (360, 150), (540, 200), (720, 300), (1080, 400), (1440, 600)):
        answer, seconds = timed(lambda points=points, steps=steps: crank_nicolson(points, steps))
        row(f"SciPy on {points} x {steps} / ours, its errors", seconds / ours, *misses(*answer))
        if np.all(np.less(misses(*answer), (2e-4, 2e-3))):
            break


finite_differences()
paths()
reweighting(1_000_000, 3)
reweighting(100_000, 50)
