"""`reweight` against Newton's method, on a table that is already on the device."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np

import klbary_jax as kb
from benchmarks.common import row
from klbary_jax._base.device_sizes import CPU_SIZES, using_sizes

from .measuring import CARD_SIZES, SMALL, is_installed, report_goal, result_and_time

SHAPES = [(40_000, 3)] if SMALL else [(10**7, 3), (10**6, 50)]
MOST_ITERATIONS = 20
MOST_RESIDUAL = 1e-5  # of ours


def table_and_targets(shape):
    values = np.random.default_rng(0).standard_normal(shape, np.float32)
    targets = np.linspace(-1, 1, shape[1], dtype=np.float32) / shape[1] ** 0.5
    return values, targets


def residual(weights, values, targets):
    """The largest miss of a target, in float64."""
    weights = np.asarray(weights, float)
    return float(np.max(np.abs(weights @ values / weights.sum() - targets)))


def newton(xp, values, targets, tolerance):
    """The weights, by undamped Newton steps on the dual. `xp` is CuPy, or NumPy, whose interface it copies."""
    eta = xp.zeros_like(targets)
    earlier = np.inf
    for _ in range(MOST_ITERATIONS):
        exponent = -(values @ eta)
        weights = xp.exp(exponent - exponent.max())
        weights /= weights.sum()
        mean = weights @ values
        missed = float(xp.abs(mean - targets).max())
        # It is not charged for steps that rounding makes useless.
        if missed <= tolerance or missed > earlier / 2:
            break
        earlier = missed
        covariance = values.T @ (weights[:, None] * values) - xp.outer(mean, mean)
        eta += xp.linalg.solve(covariance, mean - targets)
    return weights


def time_ours(name, values, targets, transform=lambda fn: fn):
    """The seconds and the residual."""
    on_device = jnp.asarray(values)
    weigh = transform(lambda table: kb.reweight(table, equals=targets).weights)
    weights, seconds = result_and_time(lambda: weigh(on_device))
    missed = residual(weights, values, targets)
    row(name, f"{len(values):,} x {len(targets)}", "seconds", seconds, "residual", missed)
    assert missed < MOST_RESIDUAL
    return seconds, missed


def time_newton(library, values, targets, tolerance):
    xp = importlib.import_module(library)
    on_device = xp.asarray(values), xp.asarray(targets)
    weights, seconds = result_and_time(lambda: newton(xp, *on_device, tolerance))
    missed = residual(weights if library == "numpy" else weights.get(), values, targets)
    row(f"Newton in {library}", f"{len(values):,} x {len(targets)}", "seconds", seconds, "residual", missed)
    assert missed < 100 * MOST_RESIDUAL
    return seconds


def against_newton():
    library = "numpy" if SMALL else "cupy"
    for shape in SHAPES:
        values, targets = table_and_targets(shape)
        seconds, missed = time_ours("ours", values, targets)
        if not SMALL:
            # Outside `jit` the table is also checked on the host, and this shows what that costs.
            time_ours("ours under jit", values, targets, jax.jit)
        if SMALL or not is_installed("cupy"):
            row("Newton in cupy", "skipped: it needs CuPy and a card")
        if is_installed(library):
            rivals = time_newton(library, values, targets, missed)
            report_goal(f"our speed over Newton's in {library}", rivals / seconds, at_least=2)


def by_block_size():
    for shape in SHAPES:
        for name, chosen in (("a CPU's blocks", CPU_SIZES), ("one block", CARD_SIZES)):
            with using_sizes(chosen):
                time_ours(name, *table_and_targets(shape))
