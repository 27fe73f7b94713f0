"""Tables as users have them: with ties, heavy tails, tiny priors, atoms and labels."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import klbary_jax as kb
from tests.cases import event_divergence, near

Z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
LOSSES = np.repeat([0.0, 20, 40, 60, 80], [500, 300, 60, 110, 30])


def meet(values, belief, **options):
    return kb.reweight(values, beliefs=[belief], **options)


def as_paths(values, log_weights):
    return kb.Paths(jnp.zeros(1), jnp.asarray(values)[:, None], log_weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    "belief",
    [
        kb.Quantile(level=0.9, equals=kb.Relative()),
        kb.Quantile(level=0.9, at_least=60),
        kb.Shortfall(level=0.9, equals=kb.Relative()),
        kb.Shortfall(level=0.9, equals=kb.Relative(), value_at_risk=kb.Relative()),
    ],
)
def test_what_already_holds_on_ties_changes_nothing(belief):
    assert meet(LOSSES, belief).divergence == near(0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "reads", "own"), [({"at_least": 72}, 80, 0.97), ({"equals": 80}, 80, 0.97), ({"equals": 40}, 40, 0.86)]
)
def test_a_quantile_on_ties_reads_its_target(target, reads, own):
    found = meet(LOSSES, kb.Quantile(level=0.9, **target))
    assert as_paths(LOSSES, found.log_weights).quantile(0.9) == reads and found.eta.shape == (1,) and not found.notes
    assert found.divergence == near(event_divergence(0.9, own), abs=5e-5)


@pytest.mark.slow
def test_ties_under_jit_and_a_target_between_them():
    divergence = jax.jit(lambda losses, v: meet(losses, kb.Quantile(level=0.9, equals=v)).divergence)
    assert divergence(LOSSES, 60.0) == 0
    assert "No scenario has the value 72" in meet(LOSSES, kb.Quantile(level=0.9, equals=72)).notes[0]


def lowered_shortfall(losses, level, target):
    """The least divergence over every threshold in Rockafellar and Uryasev's form."""

    def cost(threshold):
        rows = threshold + np.maximum(losses - threshold, 0) / (1 - level) - target
        dual = lambda log_eta: special.logsumexp(-np.exp(log_eta) * rows) - np.log(rows.size)
        return -optimize.minimize_scalar(dual, bounds=(-16, 2), method="bounded").fun

    return min(map(cost, np.linspace(0, 0.95 * target, 96)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("losses", "level", "scale"),
    [(np.exp(2 * Z), 0.99, 0.5), (np.exp(Z) * (Z > 1.88), 0.95, 0.9), (np.exp(Z) * (Z > 1.88), 0.975, 0.9)],
)
def test_a_lower_shortfall(losses, level, scale):
    found = meet(losses, kb.Shortfall(level=level, equals=kb.Relative(scale=scale)))
    assert found.divergence == near(lowered_shortfall(losses, level, float(found.beliefs[0].lower[0])), rel=0.01)


@pytest.mark.parametrize(("target", "bound"), [({"at_least": 0.01, "at_most": 0.5}, 0.5), ({"equals": 0.01}, 0.01)])
def test_a_soft_volatility_is_missed_in_its_own_units(target, bound):
    found = meet(Z, kb.Volatility(**target, uncertainty=0.2, mean=0))
    assert found.achieved[1] ** 0.5 == near(
        optimize.brentq(lambda v: v - 1 / v + (v - bound) / 0.04, 0.01, 1), abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("log_scale", [-87, -400, 200])
def test_a_prior_of_any_size(log_scale):
    assert kb.reweight(Z, equals=0, prior=np.exp(log_scale + Z / 2)).divergence == near(0.125, abs=1e-4)


@pytest.mark.slow
def test_small_atoms_are_met_or_refused():
    class Law:
        def cdf(self, x):
            return 0.96 * stats.norm.cdf(x) + 0.04 * (x >= 0.3)

    assert meet(np.append(Z, [0.3] * 2000), kb.Distribution(law=Law())).weights[20_000:].sum() == near(0.04, abs=5e-4)
    assert meet(100 + 13 * Z, kb.Distribution(law=stats.poisson(100)), throw=False).result == kb.RESULTS.infeasible


@pytest.mark.slow
def test_weightless_paths_have_no_say():
    gone = jr.uniform(jr.key(0), (10**6,)) < 0.5
    paths = as_paths(jnp.where(gone, jnp.nan, 1.0), jnp.where(gone, -jnp.inf, jr.normal(jr.key(1), gone.shape)))
    assert paths.mean() == near(1) and np.all(paths.resample(key=jr.key(2)).xs == 1)


def test_compare_says_how_it_read_a_doubtful_argument():
    assert "taken as scenarios" in kb.compare(Z, np.exp(Z / 2)).notes[0]
    assert not kb.compare(Z, (Z, np.exp(Z / 2))).notes and not kb.compare(Z, Z + 1).notes


@pytest.mark.parametrize(
    ("dtype", "event"),
    [
        *((dtype, lambda s: s == "A") for dtype in (object, "string", "category")),
        *((dtype, event) for dtype in (bool, "boolean") for event in (lambda b: b, lambda b: ~~b, lambda b: b > 0.5)),
    ],
)
def test_labels_and_flags(dtype, event):
    cells = Z > 0.5 if dtype in (bool, "boolean") else np.where(Z > 0.5, "A", "B")
    found = meet(pd.DataFrame({"s": pd.Series(cells).astype(dtype)}), kb.Probability(event, of="s", equals=0.5))
    assert found.divergence == near(event_divergence(0.5, stats.norm.sf(0.5)), abs=1e-4)


def test_a_label_beside_a_number():
    frame = pd.DataFrame({"sector": np.where(Z > 0.5, "A", "B"), "x": Z})
    found = meet(frame, kb.Mean(lambda s, x: jnp.where(s in ("A", "C"), x, 0), of=("sector", "x"), equals=0.5))
    assert found.weights @ (Z * (Z > 0.5)) == near(0.5, abs=1e-4)
    with pytest.raises(ValueError, match="missing"):
        meet(
            frame.assign(sector=frame.sector.where(Z < 3)), kb.Probability(lambda s: s == "A", of="sector", equals=0.5)
        )


@pytest.mark.parametrize(
    ("cells", "first"),
    [(["1,234", "999"], 1234), (["1,095", "30", "365"], 1095), (["1,025", "0,975", "1"], 1.025), (["12,345"], 12.345)],
)
def test_a_comma_in_quotes(cells, first):
    from klbary_jax._tables.cells import numbers

    assert numbers(pd.Series(cells))[0] == first
