"""Heavy tails: an answer where it does not move with the cut, and a refusal where it does."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import klbary_jax as kb
from klbary_jax._checks import with_tails_checked
from klbary_jax._problem import optimum
from klbary_jax._system import Answer
from tests.cases import near
from tests.reference import known, lognormal_tilt, wild


def stock(belief, volatility=0.2, horizon=1):
    return kb.Problem([kb.Affine(0.05)], diffusion=kb.Affine(volatility), x0=100, horizon=horizon, beliefs=[belief])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("volatility", "horizon", "mean"),
    [(0.3, 1, 115), (0.1, 1, 125), (0.25, 2, 120), (0.4, 2, 125), (0.6, 5, 190), (1, 1, 106)],
)
def test_a_mean_is_raised_only_where_the_cut_does_not_matter(volatility, horizon, mean):
    near_cut, far_cut = (lognormal_tilt(lambda s: s, mean, 0.05, volatility, horizon, cut) for cut in (7, 10))
    solution = kb.solve(stock(kb.Mean(equals=mean, name="mean"), volatility, horizon), throw=False)
    if far_cut == near(near_cut, rel=1e-3):
        assert solution.divergence == near(far_cut, rel=1e-3) and "The tail that mean pushes" in solution.notes[0]
    else:
        assert solution.result == kb.RESULTS.no_exponential_moment and "At fault: mean" in solution.message


@pytest.mark.wide_cases("shortfall", "variance")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("belief", "rows", "targets"),
    [
        (kb.Mean(lambda s: jnp.maximum(s - 120, 0), equals=4), lambda s: np.maximum(s - 120, 0), [4]),
        (kb.Variance(mean=105, equals=470), lambda s: [s, (s - 105) ** 2], [105, 470]),
        (
            kb.Shortfall(level=0.95, value_at_risk=145, equals=160),
            lambda s: [s > 145, np.maximum(s - 145, 0)],
            [0.05, 0.75],
        ),
    ],
    ids=["call", "variance", "shortfall"],
)
def test_other_beliefs_about_a_price(belief, rows, targets, tmp_path):
    solution = kb.solve(stock(belief))
    assert solution.divergence == near(lognormal_tilt(rows, targets, 0.05, 0.2, 1, 8), abs=2e-5) and solution.notes
    kb.save(tmp_path / "cut.kb", solution)
    assert kb.load(tmp_path / "cut.kb", stock(belief)).notes == solution.notes


@pytest.mark.wide
def test_a_learner_cuts_and_refuses_alike():
    solution = kb.solve(known("price").problem, kb.LearnValue(), key=jr.key(0))
    assert solution.divergence == near(known("price").divergence, abs=1e-3)
    assert "Note: The tail that beliefs[0] (price)" in str(kb.diagnose(solution, key=jr.key(1), num_paths=1000))
    # On the last two, training breaks down and leaves a wild mean, or no variance.
    for problem, seed in ((wild(), 0), (wild(), 1), (stock(kb.Mean(equals=150), 0.5, 3), 0)):
        with pytest.raises(kb.SolveError, match="depends on where the tail is cut"):
            kb.solve(problem, kb.LearnValue(), key=jr.key(seed))


@pytest.mark.slow
@pytest.mark.parametrize(("eta", "result"), [(-0.02, "training_failed"), (-0.3, "no_exponential_moment")])
@pytest.mark.parametrize("variance", [1e-12, 1e12])
def test_failed_training_is_judged_by_its_multiplier_alone(eta, result, variance):
    """The tail is heavy for both multipliers, but its cut matters only for the second."""
    solved = optimum(kb.solve(stock(kb.Mean(equals=115, name="mean"), 0.2)))
    wrong = Answer(solved.figures, solved.policy, jnp.zeros(1)).with_figures(
        eta=jnp.array([eta]),
        achieved=jnp.array([1e11]),
        covariance=jnp.array([[variance]]),
        divergence=jnp.asarray(150.0, float),
        status=solved.figures.status.flag("training_failed", True),
    )
    assert with_tails_checked(solved.system, wrong).status.is_known(result)
