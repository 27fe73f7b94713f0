import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._problem import build, internals
from klbary_jax._solvers.neural.results.modes import _holds_unseen_mass, search
from klbary_jax._solvers.neural.training.gradient_descent import Descent, Momentum
from klbary_jax._solvers.neural.training.loop import Entry, State
from tests.cases import CHANGES, brownian, case, learned, mix, near, paper, solved, true_gap

KEY = jr.key(1)
BOTH = pytest.mark.parametrize("solver", [kb.LearnDrift, kb.LearnValue])


@BOTH
def test_moments(solver):
    """`benchmarks/learners.py` runs every case with both learners and three keys."""
    solution, known = learned("moments", solver), case("moments")
    assert true_gap(known.problem, solution.drift, solved("moments").drift, 1024) < 0.001
    assert solution.divergence == near(known.divergence, abs=0.01)
    assert_allclose(solution.eta, known.eta, atol=0.1)
    assert solution.history.loss[-1] < solution.history.loss[0] / 2
    assert not solution.notes
    assert_allclose(solution.history.beliefs[-5:].mean(0), [0.8, 1, 0.05], atol=0.02)


def test_only_learn_value_has_a_value_function():
    for point in [(0, 0), (0.5, 0.4), (0.9, 1.0)]:
        assert learned("moments", kb.LearnValue).value(*point) == near(solved("moments").value(*point), abs=0.04)
    with pytest.raises(ValueError, match="LearnValue"):
        learned("moments", kb.LearnDrift).value(0, 0)


@pytest.mark.wide
def test_rare_event():
    solution = learned("tail", kb.LearnDrift)
    assert solution.divergence == near(case("tail").divergence, abs=0.02)
    assert true_gap(solution.problem, solution.drift, solved("tail").drift, 2048) < 0.02


@pytest.mark.wide
def test_bent_and_slow():
    change = CHANGES["bent"]._replace(stretch=252.0)
    solution = kb.solve(change.problem(case("wells").problem), kb.LearnValue(), key=KEY)
    assert solution.divergence == near(case("wells").divergence, abs=0.01)
    assert true_gap(solution.problem, solution.drift, change.drift(solved("wells").drift, 0.8), 1024) < 0.003


@pytest.mark.wide
def test_a_volatility_that_grows_on_both_sides(tmp_path):
    """Pearson's diffusion has Student's tails, and a drift of sigma^2 x would explode."""
    sigma, belief = lambda t, x: jnp.sqrt(0.1 + 1.2 * x**2), kb.Terminal(jnp.tanh, equals=0.4)
    problem = kb.Problem([kb.Affine(-1.0)], diffusion=sigma, x0=0, horizon=2, beliefs=[belief])
    solution = kb.solve(problem, kb.LearnValue(), key=KEY)
    assert solution.divergence == near(kb.solve(problem).divergence, abs=0.01)
    kb.save(tmp_path / "pearson", solution)
    assert kb.load(tmp_path / "pearson", problem).drift(1.0, 3.0) == solution.drift(1.0, 3.0)


@pytest.mark.wide
def test_ten_dimensions():
    mixed = mix([case("wells").problem], 10, rotation=True)
    solution = kb.solve(mixed.problem(), key=KEY)
    assert solution.solver == "LearnValue"
    assert true_gap(solution.problem, solution.drift, mixed.drift([solved("wells").drift]), 256) < 0.015


SHARED = paper(
    kb.Mean(at_least=0.8, at=0.5), kb.Variance(equals=0.1, mean=1.0), kb.Running(lambda t, x: x**2, at_most=9.0)
)


@pytest.mark.wide
@pytest.mark.parametrize(
    "solver", [kb.FiniteDifference(), kb.LearnDrift(), kb.LearnValue()], ids=lambda solver: type(solver).__name__
)
def test_all_four_solvers_agree(solver):
    solution, truth = kb.solve(SHARED, solver, key=KEY), kb.solve(SHARED)
    assert solution.divergence == near(truth.divergence, abs=0.005)
    assert_allclose(solution.eta, truth.eta, atol=0.06)
    assert solution.eta[3] == 0 and solution.drift(0.4, 0.5) == near(truth.drift(0.4, 0.5), abs=0.1)
    if not isinstance(solver, kb.LearnDrift):
        assert_allclose(
            [solution.value(t, 0.8) for t in (0.4, 0.6)], [truth.value(t, 0.8) for t in (0.4, 0.6)], atol=0.03
        )


@pytest.mark.wide
def test_as_printed_trains_on_a_certain_belief():
    solver = kb.LearnDrift(as_printed=True, num_paths=256, num_steps=16, max_steps=200)
    solution = kb.solve(brownian(kb.Probability(lambda x: x > -1, equals=1)), solver, key=KEY, throw=False)
    assert len(solution.history.loss) == 200 and solution.drift(0.5, -1.0) > 0


@BOTH
@pytest.mark.slow
def test_as_printed_learns_the_pure_barycentre(solver):
    problem = kb.Problem([kb.Affine(-2.0, 1.0), kb.Affine(1.0)], diffusion=1, x0=0.5, horizon=1)
    solution = kb.solve(
        problem, solver(as_printed=True, num_paths=256, num_steps=32, max_steps=600), key=KEY, throw=False
    )
    truth = kb.solve(problem).drift
    assert true_gap(problem, solution.drift, truth, 512) < 0.15 * true_gap(
        problem, lambda t, x: kb.average_drift(problem, t, x), truth, 512
    )


@pytest.mark.slow
def test_own_network_and_optimiser_save_and_load(tmp_path, capsys):
    problem, network = (brownian(kb.Mean(equals=1.0)), lambda seed: eqx.nn.MLP(2, 1, 16, 1, jnp.tanh, key=jr.key(seed)))
    solution = kb.solve(problem, kb.LearnDrift(network(0), optimiser=optax.adam(0.02), progress=True), key=KEY)
    assert solution.drift(0.5, 0.3) == near(1, abs=0.05) and "updates" in capsys.readouterr().err
    kb.save(tmp_path / "own", solution)
    assert kb.load(tmp_path / "own", problem, network=network(1)).drift(0.5, 0.3) == solution.drift(0.5, 0.3)
    with pytest.raises(ValueError, match="network="):
        kb.load(tmp_path / "own", problem)


@pytest.mark.slow
def test_start_from_an_exact_solution():
    warm = kb.solve(case("moments").problem, kb.LearnDrift(max_steps=1), key=KEY, start=solved("moments"), throw=False)
    assert warm.history.loss[0] < 2 * learned("moments", kb.LearnDrift).history.loss[-1]


@pytest.mark.slow
def test_interrupted_training_resumes(tmp_path, monkeypatch):
    from klbary_jax._solvers.neural.training import loop

    problem, chunk, calls = case("moments").problem, loop.run_chunk, []

    def interrupt(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return chunk(*arguments)

    monkeypatch.setattr(loop, "run_chunk", interrupt)
    with pytest.raises(kb.Interrupted) as caught:
        kb.solve(problem, kb.LearnDrift(), key=KEY, checkpoint=tmp_path / "run")
    saved = kb.load(tmp_path / "run", problem)
    assert saved.result == kb.RESULTS.interrupted and saved.drift(0.5, 0) == caught.value.solution.drift(0.5, 0)
    resumed = kb.solve(problem, kb.LearnDrift(), key=KEY, start=saved)
    assert resumed.history.loss[0] < 1.5 * saved.history.loss[-1]


def test_the_rate_waits_while_the_loss_still_falls():
    """In many dimensions the loss first levels off at the noise of the steps, far above what it can reach."""
    trainer = Descent(optax.sgd(1.0), 1e-3, True)

    def updates(watched):
        state = State(None, None, None, Momentum(None, jnp.ones(()), jnp.asarray(0), 1.0), None)
        for count in range(25, len(watched), 25):
            state, done = trainer.review(None, state, Entry(watched[:count], None, None, watched[:count]))
            if done:
                return count

    falling = np.concatenate([np.ones(100), np.geomspace(1, 0.1, 900), np.full(2000, 0.1)])
    assert updates(np.ones(3000)) < 400
    assert 1000 < updates(falling) < 1500


def test_a_stray_path_is_no_lost_mode():
    """In many dimensions a fixed push misses over a hundred nats of any mode's mass."""
    seen, drawn = np.random.default_rng(0).normal([[-50], [-140]], [[4], [25]], (2, 2048))
    stray = seen + 30 * (drawn == np.sort(drawn)[-1000])
    assert not _holds_unseen_mass(seen, 130.0, drawn, stray)
    assert _holds_unseen_mass(seen, 130.0, drawn, seen + 30)


@pytest.mark.slow
def test_a_lost_mode_is_found():
    """The learner has trained on a cost with only the right-hand well."""
    costing = lambda cost: kb.Problem(
        [kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, beliefs=[kb.Terminal(cost, equals=0)]
    )
    one, two, small = (
        costing(lambda x, left=left: -jnp.logaddexp(-2 * (x - 2) ** 2, left - 2 * (x + 2) ** 2))
        for left in (-99.0, -0.5, -3.5)
    )
    policy = internals(kb.solve(one, kb.LearnValue(), eta=1.0, key=jr.key(0))).policy
    assert [search(build(each).system, policy, jnp.ones(1), 64, jr.key(1))[:3] for each in (one, two, small)] == [
        (False, False, False),
        (True, True, False),
        (True, True, True),
    ]
