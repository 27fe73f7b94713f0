"""Every form of law gives the tables that it should, as jump sizes and as a believed distribution."""

import statistics

import numpy as np
import pytest
from scipy import integrate, stats

import klbary_jax as kb
from klbary_jax._base import as_law
from klbary_jax._beliefs.law_tables import tabulated
from klbary_jax._jumps import with_coarse_sizes

X = stats.Normal()
PHI = stats.norm.pdf
TWO_PEAKS = stats.Mixture([stats.Normal(mu=-0.3, sigma=0.01), stats.Normal(mu=0.2, sigma=0.01)], weights=[0.3, 0.7])
TABLE = stats.rv_discrete(values=([-0.3, 0.1, 0.4], [0.6, 0.3, 0.1]))

# Each law, with its mean and its variance in closed form.
LAWS = {
    "table": (TABLE, -0.11, 0.0609),
    "shifted table": (TABLE(loc=0.7), 0.59, 0.0609),
    "shifted lattice": (stats.poisson(3, loc=0.1), 3.1, 3),
    "shifted by position": (stats.binom(10, 0.3, -2.7), 0.3, 2.1),
    "two-sided lattice": (stats.skellam(2, 5), -3, 7),
    "wide lattice": (stats.poisson(1e4), 1e4, 1e4),
    "Binomial": (stats.Binomial(n=10, p=0.3), 3, 2.1),
    "made lattice": (stats.make_distribution(stats.poisson)(mu=3.0), 3, 3),
    "not frozen": (stats.norm, 0, 1),
    "Normal": (stats.Normal(mu=1, sigma=2), 1, 4),
    "norminvgauss": (stats.norminvgauss(1.25, 0.75, scale=0.1), 0.075, 0.015625),
    "made norminvgauss": (stats.make_distribution(stats.norminvgauss)(a=1.25, b=0.75), 0.75, 1.5625),
    "made gamma": (stats.make_distribution(stats.gamma)(a=2.0), 2, 2),
    "singular density": (stats.beta(0.5, 0.5), 0.5, 0.125),
    "affine": (2 * X + 1, 1, 4),
    "exp": (stats.exp(X / 4), np.exp(1 / 32), np.expm1(1 / 16) * np.exp(1 / 16)),
    "truncate": (stats.truncate(X, lb=0), 2 * PHI(0), 1 - 2 / np.pi),
    "abs": (abs(X), 2 * PHI(0), 1 - 2 / np.pi),
    "square": (X**2, 1, 2),
    "order statistic": (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=5), 1 / 3, 2 / 63),
    "two peaks": (TWO_PEAKS, 0.05, 0.0526),
    "histogram with a gap": (stats.rv_histogram(([1, 0, 3], [-2, -1, 1, 2]), density=False), 0.75, 1.6875 + 1 / 12),
    "standard library": (statistics.NormalDist(1, 2), 1, 4),
}


def cells(law):
    """The middles, the widths and the masses of the table of jump sizes."""
    sizes = kb.Jumps(1.0, law).size
    return (np.asarray(part, float).ravel() for part in (sizes.middles, sizes.widths, sizes.masses))


@pytest.mark.parametrize("name", LAWS)
def test_jump_sizes_have_the_moments_of_their_law(name):
    law, mean, variance = LAWS[name]
    middles, widths, masses = cells(law)
    assert masses @ middles == pytest.approx(mean, abs=1e-4 * variance**0.5)
    assert masses @ ((middles - mean) ** 2 + widths**2 / 12) == pytest.approx(variance, rel=3e-4)


@pytest.mark.parametrize("name", LAWS)
def test_a_believed_law_has_its_moments(name):
    law, mean, variance = LAWS[name]
    table = tabulated(law)
    assert table.masses @ table.points == pytest.approx(mean, abs=1e-4 * variance**0.5)
    assert table.masses @ (table.points - mean) ** 2 == pytest.approx(variance, rel=1e-3)


def test_random_tables_keep_every_value():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = np.unique(rng.normal(0, 0.3, rng.integers(2, 9)).round(2))
        chances = rng.dirichlet(np.ones(values.size))
        shift = rng.choice([0, 0.1, -1.7])
        middles, _, masses = cells(stats.rv_discrete(values=(values, chances))(loc=shift))
        np.testing.assert_allclose(middles[masses > 0], values + shift, atol=1e-6)
        np.testing.assert_allclose(masses[masses > 0], chances, rtol=1e-6)


def test_no_jump_falls_in_a_gap():
    middles, widths, masses = cells(TWO_PEAKS)
    in_gap = np.clip(np.minimum(middles + widths / 2, 0.1) - np.maximum(middles - widths / 2, -0.2), 0, None)
    assert np.sum(masses * in_gap / np.where(widths > 0, widths, 1)) < 1e-5


@pytest.mark.parametrize("chance", [0.2, 1e-6, 1e-13, 1e-30])
def test_an_integrated_density_keeps_its_tails(chance):
    given = stats.norminvgauss(1.25, 0.5)
    law = as_law(given, "law")
    low = law.ppf(np.array([chance]))[0]
    high = law.isf(np.array([chance]))[0]
    assert integrate.quad(given.pdf, low - 80, low, epsabs=0)[0] == pytest.approx(chance, rel=1e-4, abs=0)
    assert integrate.quad(given.pdf, high, high + 80, epsabs=0)[0] == pytest.approx(chance, rel=1e-4, abs=0)


def test_experts_share_a_value_that_they_round_differently():
    sizes = kb.Jumps(1.0, [stats.rv_discrete(values=([0.1, 0.4], [0.5, 0.5]))(loc=0.2), np.array([0.3, 0.6])]).size
    np.testing.assert_allclose(sizes.masses[..., 0], 0.5)


class _WithAtom:
    def cdf(self, x):
        return 0.5 * (x >= 0) + 0.5 * stats.norm.cdf(x)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.gamma, "valid parameters"),
        (stats.norm([0, 1], 1), "of one number"),
        (stats.multivariate_normal([0, 0]), "of one number"),
        (stats.norm(0, -1), "parameters"),
        (stats.poisson(-1), "parameters"),
        (stats.zipf(2), "more than 65,536"),
        (stats.geom(1e-6), "at most 65,536"),
        (_WithAtom(), "must have a density"),
    ],
)
def test_what_cannot_be_a_law_of_sizes_is_refused(law, message):
    with pytest.raises(ValueError, match=message):
        kb.Jumps(1.0, law)


@pytest.mark.slow
def test_a_discrete_law_is_met_on_scenarios():
    counts = np.repeat(np.arange(11.0), 100)
    found = kb.reweight(counts, beliefs=[kb.Distribution(law=stats.Binomial(n=10, p=0.3))])
    assert found.weights @ counts == pytest.approx(3, abs=1e-3)
    np.testing.assert_allclose(
        np.bincount(counts.astype(int), found.weights), stats.binom.pmf(np.arange(11), 10, 0.3), atol=1e-3
    )


@pytest.mark.slow
def test_a_file_solved_with_cells_across_a_gap_still_opens(tmp_path):
    def problem(jumps):
        return kb.Problem(
            [kb.Affine(0.0)], diffusion=0.3, x0=0, horizon=1, jumps=[jumps], beliefs=[kb.Mean(at_least=-99)]
        )

    jumps = kb.Jumps(5.0, TWO_PEAKS)
    assert kb.solve(problem(jumps)).achieved[0] == pytest.approx(5 * 0.05, abs=1e-4)
    former = kb.solve(problem(with_coarse_sizes(jumps)))
    kb.save(tmp_path / "former.kb", former)
    assert kb.load(tmp_path / "former.kb", problem(jumps)).drift(0.5, 0.0) == former.drift(0.5, 0.0)
