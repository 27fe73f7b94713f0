"""Problems that nothing was tuned on. `make bench ONLY=trust` runs 780, of every form."""

import pytest

import klbary_jax as kb
from tests import known

QUICK = ["mean", "average", "tied_losses"]
SLOW = ["second moment", "regimes", "call", "plain", "maximum", "relu", "barrier", "counts"]


@pytest.mark.slow
@pytest.mark.wide_cases("average", "call", "counts", "maximum", "regimes", "relu", "second moment")
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_right_within_its_own_error(name):
    for seed in range(1000, 1003):
        verdict = known.judge(name, seed)
        assert verdict.word == "right", (seed, verdict)


@pytest.mark.slow
def test_a_rare_survival_needs_no_weights():
    """One path in a hundred survives this barrier, and four in ten are believed to."""
    verdict = known.judge("barrier", 4)
    assert verdict.word == "right", verdict


@pytest.mark.wide
def test_a_barrier_within_a_cell_of_the_start():
    problem, truth = known.draw("barrier", 10)
    for solver in (kb.FiniteDifference(), kb.FiniteDifference(num_points=4096)):
        assert kb.solve(problem, solver).divergence == pytest.approx(truth, abs=5e-4)
