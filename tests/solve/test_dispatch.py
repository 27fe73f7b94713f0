"""Which solver is tried next, and whose answer stands. The solvers' answers are made up, so nothing is solved."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import klbary_jax as kb
from klbary_jax._base import Status
from klbary_jax._solve import dispatch
from klbary_jax._system import Answer, Figures, Policy
from tests.cases import brownian

MEAN = kb.Mean(equals=1)
EVENT = kb.Terminal(lambda x: x > 1, equals=0.3)


def answer(divergence, error, result="successful"):
    status = Status.fine(1) if result == "successful" else Status.fine(1).flag(result, True)
    figures = Figures(jnp.ones(1), jnp.float32(divergence), jnp.ones(1), jnp.float32(error), jnp.eye(1), status)
    return Answer(figures, Policy(jnp.ones(1)))


@pytest.fixture
def script(monkeypatch):
    """Solve a problem whose solvers give these answers in turn. It returns the solution and the attempts."""
    for check in ("with_tails_checked", "with_sizes_checked", "with_unseen_errors"):
        monkeypatch.setattr(dispatch, check, lambda system, answer, *rest: answer)

    def solve(belief, *answers, solver=None, key=None):
        attempts = []

        def made_up(solver, system, request):
            start = " from the coarser" if request.coarser is not None else ""
            attempts.append(type(solver).__name__ + "+" * getattr(solver, "_refinements", 0) + start)
            return answers[len(attempts) - 1]

        monkeypatch.setattr(dispatch, "run_solver", made_up)
        return kb.solve(brownian(belief), solver, key=key, throw=False), attempts

    return solve


@pytest.mark.parametrize(("belief", "first"), [(MEAN, "Riccati"), (EVENT, "FiniteDifference")])
def test_a_fine_answer_from_the_better_solver_stands(script, belief, first):
    solution, attempts = script(belief, answer(0.5, 1e-4))
    assert attempts == [first] and solution.solver == first


def test_riccati_refines_itself_before_the_grid_is_asked(script):
    timed = kb.Running(lambda t, x: t * x, equals=1)
    solution, attempts = script(timed, answer(0.5, 0.1), answer(0.6, 1e-4))
    assert attempts == ["Riccati", "Riccati+ from the coarser"] and solution.divergence == np.float32(0.6)


@pytest.mark.parametrize(("error", "heard"), [(1e-4, "Riccati"), (5e-3, "FiniteDifference")])
def test_a_loose_answer_gets_a_second_opinion_and_the_surer_one_stands(script, error, heard):
    solution, attempts = script(EVENT, answer(1.0, 2e-3), answer(1.001, error))
    assert attempts == ["FiniteDifference", "Riccati"] and solution.solver == heard


def test_a_loose_answer_is_not_worth_a_finer_grid(script):
    solution, attempts = script(EVENT, answer(1.0, 2e-3), solver=kb.FiniteDifference())
    assert attempts == ["FiniteDifference"] and solution.result == kb.RESULTS.successful


@pytest.mark.parametrize("result", ["inaccurate", "nonfinite_drift", "not_converged"])
def test_what_a_coarse_grid_may_cause_is_tried_on_a_finer_one(script, result):
    solution, attempts = script(EVENT, answer(1, 5, result), answer(0.7, 1e-4), solver=kb.FiniteDifference())
    assert attempts == ["FiniteDifference", "FiniteDifference+"] and solution.divergence == np.float32(0.7)


@pytest.mark.parametrize(
    ("solver", "result"),
    [
        (None, "infeasible"),
        (kb.FiniteDifference(max_steps=3), "not_converged"),
        (kb.FiniteDifference(64), "inaccurate"),
    ],
)
def test_a_proof_or_the_users_own_limit_ends_the_search(script, solver, result):
    solution, attempts = script(EVENT, answer(1, 0, result), solver=solver)
    assert len(attempts) == 1 and solution.result == getattr(kb.RESULTS, result)


def test_a_finer_grid_that_rounding_has_spoilt_leaves_the_earlier_answer(script):
    solution, attempts = script(EVENT, answer(0.1, 0.01), answer(0.11, 0.02), solver=kb.FiniteDifference())
    assert len(attempts) == 2 and solution.divergence == np.float32(0.1)


def test_a_finer_grid_that_disagrees_is_refined_again(script):
    answers = answer(0.1, 0.01), answer(0.3, 0.02), answer(0.31, 1e-4)
    assert script(EVENT, *answers, solver=kb.FiniteDifference())[0].divergence == np.float32(0.31)


def test_a_learner_takes_over_from_grids_that_fail_only_if_it_has_a_key(script):
    failures = [answer(1, 5, "inaccurate")] * 12
    solution, (*exact, last) = script(EVENT, *failures)
    assert solution.result == kb.RESULTS.inaccurate and solution.solver != last == "MonteCarlo"
    solution, attempts = script(EVENT, *failures[: len(exact)], answer(0.4, 0.01), key=jr.key(0))
    assert attempts == [*exact, "LearnValue"] and solution.divergence == np.float32(0.4)
    solution, attempts = script(EVENT, *failures[: len(exact)], answer(0.4, 1e-4))
    assert attempts == [*exact, "MonteCarlo"] and "MonteCarlo did, with a fixed key" in solution.notes[0]
