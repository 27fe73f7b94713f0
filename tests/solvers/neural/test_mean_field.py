import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from klbary_jax._solvers.neural.starts.axes import _joint_eigenvectors
from tests.cases import near
from tests.hard import bent_wells, many_well, mode_shares, value


@pytest.mark.parametrize("seed", range(4))
def test_shared_axes_are_found_through_noise(seed):
    rng, d = np.random.default_rng(seed), 3 + 4 * seed
    turn, noise = stats.ortho_group.rvs(d, random_state=seed), 0.05 * rng.standard_normal((16, d, d))
    matrices = turn * rng.standard_normal((16, 1, d)) @ turn.T + noise + np.swapaxes(noise, 1, 2)
    assert np.abs(turn.T @ _joint_eigenvectors(matrices)).max(axis=1).min() > 0.99


def test_effort_is_checked():
    with pytest.raises(ValueError, match="`effort`"):
        kb.LearnValue(effort=0)


@pytest.mark.wide
def test_many_well_keeps_its_modes(capsys):
    problem, truth = many_well(True)
    solution = kb.solve(problem, kb.LearnValue(progress=True), eta=1.0, key=jr.key(3))
    assert value(solution) == near(truth, abs=0.02) and solution.value(0, problem.x0) == near(truth, abs=0.02)
    assert np.abs(32 * mode_shares(solution, jr.key(4)) - 1).max() < 1 / 3
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("mean field", "looking for modes", "final sample"))


@pytest.mark.slow
def test_unequal_wells_in_prices_survive_saving_and_start_a_learner(tmp_path):
    problem, truth = bent_wells(3)
    solution = kb.solve(problem, kb.LearnDrift(effort=2), eta=1.0, key=jr.key(0))
    assert value(solution) == near(truth, abs=0.01)
    kb.save(tmp_path / "wells", solution)
    loaded, x = kb.load(tmp_path / "wells", problem), jnp.array([90.0, 120.0, 105.0])
    assert np.array_equal(loaded.drift(0.7, x), solution.drift(0.7, x))
    assert "several modes" in solution.notes[0] and kb.diagnose(loaded, key=jr.key(1)).notes == solution.notes
    again = kb.solve(problem, kb.LearnDrift(max_steps=1), eta=1.0, key=jr.key(1), start=loaded, throw=False)
    assert again.history.loss[0] < 0.05
