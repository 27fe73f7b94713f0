import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from tests.held import SURVEY, brownian, entropy, held


@pytest.mark.slow
def test_a_survey_with_an_empty_bin():
    solution = kb.solve(held("survey").problem)
    assert solution.divergence == pytest.approx(0.048191, abs=1e-4) and solution.eta[0] == np.inf
    np.testing.assert_allclose(solution.achieved, SURVEY["probabilities"], atol=1e-4)
    assert solution.notes == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_histogram_costs_its_relative_entropy(seed):
    rng = np.random.default_rng(seed)
    edges, wanted = np.sort(rng.uniform(-4, 4, 5)), np.round(rng.dirichlet(np.ones(6)), 2)
    solution = kb.solve(brownian(kb.Histogram(edges=edges, probabilities=wanted)))
    assert solution.divergence == pytest.approx(entropy(wanted, np.diff(stats.norm.cdf([-9, *edges, 9]))), abs=1e-3)
    assert any("rescaled" in note for note in solution.notes) == (abs(wanted.sum() - 1) > 1e-6)


@pytest.mark.slow
def test_a_law_has_one_line_in_the_report():
    solution = kb.solve(held("two-peaks").problem)
    assert solution.divergence == pytest.approx(0.557067, abs=1e-3)
    report = kb.diagnose(solution, key=jr.key(0))
    assert report.labels == ("beliefs[0]",) and report.raw.value[0] < 0.015 and not report.warnings
    # A model that ignores the belief is as far from it as the normal law is.
    ignoring, x = (
        kb.diagnose(kb.solve(solution.problem, eta=np.zeros(solution.eta.size)), key=jr.key(0)),
        np.linspace(-3, 3),
    )
    distance = np.max(np.abs(stats.norm.cdf(x) - (stats.norm.cdf(x, -1, 0.3) + stats.norm.cdf(x, 1, 0.3)) / 2))
    assert ignoring.raw.value[0] == pytest.approx(distance, abs=0.015)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kb.Histogram(edges=[1, 0], probabilities=[0.2, 0.3, 0.5], name="poll"), "'poll'.*increasing"),
        (lambda: kb.Histogram(edges=[0, 1], probabilities=[20, 30, 50]), "Histogram.*percentages"),
        (lambda: kb.Histogram(edges=[0, 1], probabilities=[0.2, 0.3, 0.4]), "sum to 0.9"),
        (lambda: kb.Histogram(edges=[0, 1], probabilities=[0.5, 0.5]), "one more"),
        (lambda: kb.Histogram(edges=[0, 1], probabilities=[0.6, 0.5, -0.1]), "negative"),
        (lambda: kb.Distribution(law="normal", name="view"), "'view'.*`cdf`"),
        (lambda: kb.Distribution(law=[1.0, 2.0]), "at least 20"),
        (lambda: kb.Distribution(law=np.r_[np.nan, np.arange(30)]), "NaN"),
        (lambda: kb.Distribution(law=stats.norm(0, -1)), "rise from 0 to 1"),
        (lambda: brownian(kb.Distribution(law=stats.norm()), x0=[0, 0]), r"beliefs\[0\].*one number"),
    ],
)
def test_mistakes_name_the_belief(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
class TestSlow:
    @pytest.mark.wide_cases("two-dates")
    @pytest.mark.parametrize("name", ["two-dates", "free-shortfall"])
    def test_known_answers(self, name, tmp_path):
        solution = kb.solve(held(name).problem)
        assert solution.divergence == pytest.approx(held(name).divergence, abs=5e-4)
        if name == "free-shortfall":
            kb.save(tmp_path / "free.kb", solution)
            assert kb.load(tmp_path / "free.kb", held(name).problem).problem.beliefs[0].value_at_risk == pytest.approx(
                2.325, abs=2e-3
            )

    @pytest.mark.wide
    def test_mass_where_the_model_has_none(self):
        with pytest.raises(kb.SolveError, match="mass where the model has none.*size"):
            kb.solve(brownian(kb.Distribution(jnp.abs, law=stats.norm(1, 1), name="size")))
