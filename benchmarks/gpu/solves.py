"""The exact solvers on the card, against the host."""

import contextlib

import jax
import numpy as np
from numpy.testing import assert_allclose

import klbary_jax as kb
from benchmarks.common import row
from klbary_jax._base.device_sizes import using_sizes
from tests import known
from tests.cases import brownian

from .measuring import CARD_SIZES, SMALL, on_card, on_host, report_goal, result_and_time

SEED = 1000
TARGETS = 8 if SMALL else 1000
HOST_GRID_TARGETS = 32  # a thousand would take the host minutes, so its time is scaled up from these


def solve_seconds(name, where, placement):
    """The seconds that a form of `tests/known.py` takes once it is compiled."""
    with placement:
        problem, truth = known.draw(name, SEED)
        divergence, seconds = result_and_time(lambda: kb.solve(problem).divergence)
    row(name, where, "seconds", seconds)
    assert_allclose(divergence, truth, atol=1e-3)
    return seconds


def one_solve(name):
    hosts = solve_seconds(name, "on the host", on_host())
    usual = solve_seconds(name, "by default", contextlib.nullcontext())
    report_goal(f"{name}, the default's speed over the host's", hosts / usual, at_least=1)
    solve_seconds(name, "on the card", on_card())


def small_solves():
    for name in ["mean"] if SMALL else ["mean", "plain_wall"]:
        one_solve(name)


def large_grids():
    """Whether these are rightly left to the host, and what joining their tridiagonal systems gains."""
    for name in ("box_in_the_plane", "drawdown"):
        one_solve(name)
    with using_sizes(CARD_SIZES._replace(joins_systems=False)):
        solve_seconds("box_in_the_plane", "on the card, with its systems apart", on_card())


def sweep(solver):
    """A Brownian motion that is to have the mean m at time 1 costs m^2 / 2."""

    @jax.jit
    @jax.vmap
    def divergences(target):
        return kb.solve(brownian(kb.Mean(equals=target)), getattr(kb, solver)()).divergence

    def seconds_for_each(where, count):
        targets = np.linspace(0, 1, count, dtype=np.float32)
        found, seconds = result_and_time(lambda: divergences(targets))
        row(solver, f"{count:,} targets on the {where}", "seconds", seconds)
        assert_allclose(found, targets**2 / 2, atol=1e-3)
        return seconds / count

    cards = seconds_for_each("card", TARGETS)
    # On a CPU the host is the default device, and naming it would only compile the sweep again.
    with contextlib.nullcontext() if SMALL else on_host():
        hosts = seconds_for_each("host", TARGETS if solver == "Riccati" else min(TARGETS, HOST_GRID_TARGETS))
    report_goal("the card's speed over the host's", hosts / cards, at_least=10)
