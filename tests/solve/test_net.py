"""A grid's answer with jumps is tested against a simulation. Here the grid is made to be wrong, and sure of itself."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import klbary_jax as kb
from klbary_jax._solve import dispatch
from tests.cases import event_divergence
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


@pytest.mark.wide
def test_an_epidemic_that_no_grid_takes():
    """The truth is from the forward equation of the chain of susceptible and infected people."""
    people = 40
    infection = kb.Jumps(lambda t, x: 2 * x[0] * x[1] / people, size=1, effect=lambda t, x, z: jnp.array([-1.0, 1.0]))
    recovery = kb.Jumps(lambda t, x: x[1], size=1, effect=lambda t, x, z: jnp.array([0.0, -1.0]))
    outbreak = kb.Probability(lambda x: x[0] < 7.5, equals=0.4)
    model = {"diffusion": 0, "x0": [people - 2, 2], "horizon": 4, "jumps": [infection, recovery]}
    solution = kb.solve(kb.Problem([kb.Affine(0.0)], **model, beliefs=[outbreak]))

    susceptible, infected = np.indices((people + 1, people + 1)).reshape(2, -1)
    infections = 2 * susceptible * infected / people * (infected < people)
    diagonals = [-infections - infected, infected[1:], infections[people:]]
    generator = sparse.diags(diagonals, [0, 1, people], format="csc", dtype=float)
    chances = expm_multiply(4 * generator, 1.0 * ((susceptible == people - 2) & (infected == 2)))
    truth = event_divergence(0.4, chances[susceptible < 7.5].sum())
    assert solution.solver == "MonteCarlo" and abs(solution.divergence - truth) < 2 * solution.error < 0.01
