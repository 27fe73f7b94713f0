import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from tests.cases import ROOT, near
from tests.jumps.cases import CRASH, HESTON, STILL, STOCK, counts, poisson, solved

KEY = jr.key(0)


@pytest.mark.slow
def test_each_model_has_its_own_jumps():
    problem = counts().problem
    for model, rate in ((problem.expert(0), 1), (problem.expert(1), 4), (problem.average(), 2)):
        # Most steps hold several jumps of some path.
        ends = np.asarray(kb.sample(model, key=KEY, num_steps=2, save_at=[1]).xs[:, 0])
        assert np.all(ends == ends.round())
        assert ends.mean() == near(rate, abs=0.04 * rate**0.5) and ends.var() == near(rate, rel=0.08)
    assert kb.disagreement(problem, 0, 0) == near(0.5, abs=1e-6)


@pytest.mark.parametrize(
    "size", [stats.lognorm(1), stats.binom(20, 0.3), stats.uniform(-1, 3), np.random.default_rng(0).pareto(3, 300)]
)
def test_sizes_keep_their_law(size):
    claims = kb.Jumps(1.0, size).size
    middles, masses = np.ravel(claims.middles), np.ravel(claims.masses)
    mean = masses @ middles
    assert mean == near(size.mean(), rel=1e-5) and masses @ (middles - mean) ** 2 == near(size.var(), rel=1e-3)


@pytest.mark.parametrize("name", ["merton", "bates"])
def test_growth_includes_the_jumps(name):
    model = getattr(kb.models, name)(**(STOCK if name == "merton" else HESTON | {"horizon": 1}), **CRASH)
    paths = kb.sample(model.average(), key=KEY, num_paths=40_000, num_steps=20, save_at=[1])
    assert paths.mean().ravel()[0] == near(100 * np.exp(0.05), abs=4 * paths.standard_error().ravel()[0])


@pytest.mark.slow
def test_the_rate_its_plot_and_saving(tmp_path):
    solution = solved("counts")
    kb.save(tmp_path / "counts", solution)
    assert kb.load(tmp_path / "counts", counts().problem).jump_rate(0.5, 2)[0] == near(3, rel=1e-3)
    for other in (poisson([1, 5], 1, kb.Mean(equals=3)), poisson([1, 4], 2, kb.Mean(equals=3))):
        with pytest.raises(ValueError, match="jumps"):
            kb.load(tmp_path / "counts", other)
    assert np.median(kb.plot.jump_rate(solution, key=KEY).collections[0].get_array().data) == near(3, rel=1e-3)


def test_densities_and_posterior_weights():
    ts, xs = np.array([0, 0.3, 0.5, 1]), np.array([0.0, 1, 1, 4])
    likelihoods = stats.poisson.pmf(4, [1, 4])
    np.testing.assert_allclose(
        kb.posterior_weights(counts().problem, ts, xs), likelihoods / likelihoods.sum(), rtol=1e-3
    )
    assert kb.log_density(solved("counts"), ts, xs, against=0) == near(4 * np.log(3) - 2, abs=1e-3)


@pytest.mark.slow
def test_a_move_that_no_expert_explains_is_refused():
    with pytest.raises(ValueError, match="No expert explains"):
        kb.posterior_weights(counts().problem, [0, 0.3, 0.5, 1], [0, 1.1, 1.2, 4.3])


@pytest.mark.wide
def test_posterior_weights_read_sizes():
    rates, laws, sizes = [5, 3], [stats.gamma(2), stats.gamma(2, scale=2)], np.array([0.7, 4.0, 2.2])
    logs = [np.sum(np.log(rate * law.pdf(sizes))) - rate for rate, law in zip(rates, laws, strict=True)]
    ts = [0, 0.2, 0.2, 0.2, 0.9, 0.9, 1]
    xs = np.cumsum([0, 0, *sizes[:2], 0, sizes[2], 0])
    found = kb.posterior_weights(poisson(rates, laws), ts, xs)
    np.testing.assert_allclose(found, jax.nn.softmax(np.array(logs)), atol=2e-3)


@pytest.mark.slow
def test_a_model_with_jumps_is_distorted():
    found = kb.distort(counts().problem.average(), [kb.Mean(equals=3)])
    assert found.divergence == near(3 * np.log(3 / 2) - 1, abs=1e-4)
    with pytest.raises(ValueError, match="at once"):
        kb.distort(found, [kb.Mean(equals=4)])


def jumping(*jumps, x0=1.0, **options):
    return kb.Problem([STILL] * 2, diffusion=0, x0=x0, horizon=1, jumps=jumps, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: kb.Jumps(1, [stats.uniform(0, 1), stats.uniform(2, 1)]), "no common support"),
        (lambda: kb.Jumps(1, [1, stats.norm()]), "no common support"),
        (lambda: kb.Jumps(1, [np.array([1.0, 2.2, 3.3]), np.array([1.0, 2.5, 7.1])]), "pooled array"),
        (lambda: kb.Jumps(1, stats.gamma), "valid parameters"),
        (lambda: kb.Jumps(1, "large"), "size"),
        (lambda: jumping(kb.Jumps([1, 2, 3], 1)), r"jumps\[0\].*list of 3"),
        (lambda: jumping(kb.Jumps(1, 1), x0=[0, 0]), r"jumps\[0\].*effect"),
        (lambda: jumping(kb.Jumps(1, 1), kb.Jumps([1, -2], 1)), r"jumps\[1\].*negative"),
        (lambda: jumping(kb.Jumps(lambda t, x: 3.5 - x, 1)), r"jumps\[0\].*negative"),
        (lambda: jumping(kb.Jumps(0.1, stats.norm(0, 0.5)), lower=0), r"jumps\[0\].*bounds"),
        (lambda: kb.solve(counts().problem, kb.Riccati()), "no `jumps`"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.wide
def test_an_edited_rate_is_checked():
    edited = eqx.tree_at(lambda problem: problem.jumps[0].rate[0], counts().problem, jnp.asarray(-1.0))
    assert kb.solve(edited, throw=False).result == kb.RESULTS.invalid_jump


@pytest.mark.wide
def test_a_mean_is_raised_only_where_the_sizes_allow():
    with pytest.raises(kb.SolveError, match=r"no exponential moment.*beliefs\[0\]"):
        kb.solve(poisson(5, stats.pareto(2.5), kb.Mean(equals=12)))
    mild = kb.solve(poisson(5, stats.lognorm(0.3), kb.Mean(equals=6)))
    assert any("tail cut" in note for note in mild.notes)
    light = kb.solve(poisson(5, stats.expon(), kb.Mean(equals=7.2)))
    assert not light.notes and light.divergence == near(5 * (1.2 - 1) ** 2, abs=5e-4)


def test_a_version_3_file_opens_whole():
    solution = kb.load(ROOT / "tests" / "saved" / "v3-counts.kb", counts().problem)
    assert solution.divergence == near(counts().divergence, abs=1e-4)
    assert solution.jump_rate(0.5, 2)[0] == near(3, rel=1e-3)


def shrinking(t, x, z):
    return -z * x


@pytest.mark.parametrize(
    ("rate", "size", "bounds", "is_proved"),
    [
        (lambda t, x: 1 + x, 0.5, {"lower": 0}, True),
        (lambda t, x: 1 + x, 1.5, {"lower": 0}, False),
        (lambda t, x: 1 + x, 0.5, {"lower": -2}, False),
        (lambda t, x: 3 - x, 0.5, {"lower": 0}, False),
        (lambda t, x: 3 - x, 0.5, {"lower": 0, "upper": 3}, True),
        (lambda t, x: 3 - x, -0.5, {"lower": 0, "upper": 3}, False),
        (lambda t, x: 1.1 - t, 1.5, {}, True),
        (lambda t, x: 0.9 - t, 1.5, {}, False),
        (lambda t, x: x**2, 0.5, {"lower": 0}, False),
    ],
)
def test_paths_are_walked_only_where_a_fault_is_possible(monkeypatch, rate, size, bounds, is_proved):
    class Walked(Exception):
        pass

    def walk(dynamics):
        raise Walked

    monkeypatch.setattr("klbary_jax._simulation.walking.walk", walk)
    with contextlib.nullcontext() if is_proved else pytest.raises(Walked):
        kb.Problem([kb.Affine(0.0)], diffusion=1, x0=1, horizon=1, jumps=[kb.Jumps(rate, size, shrinking)], **bounds)
