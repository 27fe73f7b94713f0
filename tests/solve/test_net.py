"""A grid's answer with jumps is tested against a simulation. Here the grid is made to be wrong, and sure of itself."""

import pytest

import klbary_jax as kb
from klbary_jax._solve import dispatch
from tests.jumps.cases import counts

TRUTH = 0.716395

pytestmark = pytest.mark.slow


@pytest.fixture(params=[{"divergence": 1.2}, {"eta": 0.8}], ids=["divergence", "eta"])
def wrong_grid(request, monkeypatch):
    run_solver = dispatch.run_solver

    def spoiled(solver, *arguments):
        answer = run_solver(solver, *arguments)
        if not isinstance(solver, kb.FiniteDifference):
            return answer
        return answer.with_figures(**{name: by * getattr(answer.figures, name) for name, by in request.param.items()})

    monkeypatch.setattr(dispatch, "run_solver", spoiled)


def test_a_true_answer_stands():
    solution = kb.solve(counts().problem)
    assert solution.solver == "FiniteDifference" and not solution.notes


@pytest.mark.usefixtures("wrong_grid")
def test_monte_carlo_answers_for_a_wrong_grid_and_says_so():
    solution = kb.solve(counts().problem)
    assert solution.solver == "MonteCarlo" and "MonteCarlo" in " ".join(solution.notes)
    assert abs(solution.divergence - TRUTH) < 2 * solution.error < 3e-3


@pytest.mark.usefixtures("wrong_grid")
def test_a_wrong_grid_that_was_asked_for_fails_by_name():
    solution = kb.solve(counts().problem, kb.FiniteDifference(), throw=False)
    assert solution.result == kb.RESULTS.inaccurate
