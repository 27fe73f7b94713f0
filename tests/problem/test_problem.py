import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import klbary_jax as kb
from klbary_jax._problem import build
from tests.cases import brownian, identity, run_python, wells

GOOD = {"experts": [lambda t, x: -x, lambda t, x: 1.0], "diffusion": 1.0, "x0": [0, 1], "horizon": 1}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("experts", []),
        ("experts", lambda t, x: x),
        ("experts", [1.0]),
        ("experts", [lambda x: x]),
        ("experts", [lambda t, x: jnp.ones(3)]),
        ("experts", [lambda t, x: jnp.log(x - 5)]),
        ("weights", [0.5, 0.6]),
        ("weights", [1.5, -0.5]),
        ("weights", [1.0]),
        ("diffusion", 0.0),
        ("diffusion", [1.0, 1.0, 1.0]),
        ("diffusion", [[1.0, 2.0], [2.0, 4.0]]),
        ("diffusion", lambda t, x: x),
        ("diffusion", [[1.0, 2.0]]),
        ("x0", [[0.0]]),
        ("x0", [0.0, np.nan]),
        ("x0", "one"),
        ("horizon", 0.0),
        ("horizon", np.inf),
        ("beliefs", [lambda x: x]),
        ("beliefs", kb.Mean(equals=0)),
        ("beliefs", [kb.Mean(equals=[1, 2, 3])]),
        ("beliefs", [kb.Mean(equals=0, at=2.0)]),
        ("beliefs", [kb.Running(lambda x: x, equals=0)]),
        ("beliefs", [kb.Probability(identity, equals=0.5)]),
    ],
)
def test_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}"):
        kb.Problem(**{**GOOD, name: value})


@pytest.mark.parametrize("expert", [lambda t, x: np.sin(x), lambda t, x: math.sin(x), lambda t, x: x if x > 0 else -x])
def test_untraceable_expert_is_told_to_use_jax_numpy(expert):
    with pytest.raises(ValueError, match=r"experts\[0\].*jax\.numpy"):
        kb.Problem([expert], diffusion=1, x0=0, horizon=1)


@pytest.mark.parametrize(
    "target",
    [
        {},
        {"equals": 1, "at_most": 2},
        {"at_least": 2, "at_most": 1},
        {"equals": np.nan},
        {"equals": 1, "uncertainty": -1},
    ],
)
def test_bad_target(target):
    with pytest.raises(ValueError, match="equals|at_least|uncertainty"):
        kb.Terminal(identity, **target)


@pytest.mark.parametrize(
    ("expert", "solver"),
    [
        (lambda t, x: jnp.sin(t) * x[::-1] / 3 + jnp.where(t > 0.5, 1.0, x[0]), None),
        (lambda t, x: jnp.array([[0, 1], [2, 3]]) @ x.at[0].add(1), None),
        (lambda t, x: x * x, "affine"),
        (lambda t, x: 1 / (x + 3), "affine"),
        (lambda t, x: jnp.where(x > 50, 0, x), "affine"),
        (lambda t, x: jnp.maximum(x, -50), "affine"),
        (lambda t, x: x.astype(int), "affine"),
        (lambda t, x: jax.nn.relu(x), "affine"),
    ],
)
def test_only_provably_affine_drifts_go_to_riccati(expert, solver):
    refusal = kb.Riccati()._refusal(build(kb.Problem([expert], diffusion=1, x0=[0, 0], horizon=1)).system)
    assert refusal is None if solver is None else solver in refusal


def test_solvers_refuse_at_once_and_name_another():
    with pytest.raises(ValueError, match="FiniteDifference"):
        kb.solve(wells(), kb.Riccati())
    with pytest.raises(ValueError, match="LearnDrift"):
        kb.solve(brownian(x0=[0, 0, 0]), kb.FiniteDifference())
    with pytest.raises(ValueError, match="GB.*LearnDrift"):
        kb.solve(brownian(x0=[0, 0]), kb.FiniteDifference(num_points=100_000))
    with pytest.raises(ValueError, match="`key`"):
        kb.solve(wells(), kb.LearnDrift())


@pytest.mark.slow
def test_import_changes_no_setting_and_loads_no_extra():
    code = (
        "import os, sys, jax, diffrax, optax; before = dict(jax.config.values), dict(os.environ); import klbary_jax;"
        "print(before == (dict(jax.config.values), dict(os.environ)), {'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert run_python(code).strip() == "True set()"


@pytest.mark.slow
def test_many_experts_run_as_one_and_keep_their_order():
    rng = np.random.default_rng(0)
    table = lambda dates, levels: lambda t, x: jnp.interp(t, dates, levels) - x**3
    experts = [table(np.sort(rng.uniform(size=3)), rng.normal(size=3)) for _ in range(5)]
    experts.insert(2, kb.Affine(-1.0))
    weights = rng.dirichlet(np.ones(6))
    problem = kb.Problem(experts, weights, diffusion=0.5, x0=0, horizon=1)
    drifts = np.array([expert(0.4, 0.7) for expert in experts])
    assert kb.average_drift(problem, 0.4, 0.7) == pytest.approx(weights @ drifts, rel=1e-5)
    assert kb.disagreement(problem, 0.4, 0.7) == pytest.approx(2 * weights @ (drifts - weights @ drifts) ** 2, rel=1e-4)
    assert np.sum(build(problem).system.timeline.breaks.switches < 1) == 15
    assert str(jax.make_jaxpr(kb.average_drift)(problem, 0.4, 0.7)).count("integer_pow") == 1


def test_labelled_arguments_are_matched_to_the_names():
    names, other = ["oil", "rate", "gap"], ["gap", "oil", "rate"]
    rng = np.random.default_rng(0)
    x0, offset, weights = (pd.Series(rng.standard_normal(3), names) for _ in range(3))
    matrix, root = (pd.DataFrame(rng.standard_normal((3, 3)), names, names) for _ in range(2))

    def stated(vector, square, rows):
        belief = kb.Terminal(kb.Quadratic(linear=vector(weights), quadratic=square(matrix)), equals=1)
        experts = [kb.Affine(square(matrix), vector(offset))]
        return kb.Problem(experts, diffusion=rows(root), x0=vector(x0), horizon=1, names=names, beliefs=[belief])

    shuffled = stated(lambda each: each[other], lambda each: each.loc[other, names[::-1]], lambda each: each.loc[other])
    assert eqx.tree_equal(shuffled, stated(np.asarray, np.asarray, np.asarray))
    with pytest.raises(ValueError, match="`x0` differ from the problem's coordinates: it lacks 'gap'"):
        kb.Problem([kb.Affine(0.0)], diffusion=1, x0=x0.rename({"gap": "output"}), horizon=1, names=names)
