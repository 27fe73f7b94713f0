"""`attribute` on a reweighting, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import event_divergence

# Two independent normal columns, exactly so, as nodes of a quadrature with their weights.
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)
U, V = (axis.ravel() for axis in np.meshgrid(NODES, NODES))
PRIOR = np.outer(MASSES, MASSES).ravel()
COVARIANCE = np.array([[1, 0.6], [0.6, 1]])
FRAME = pd.DataFrame({"a": U, "b": 0.6 * U + 0.8 * V})
TARGETS = np.array([1.0, 0.2])
SLOPES = np.linalg.solve(COVARIANCE, TARGETS)


def meet(table, **stated):
    return kb.reweight(table, prior=PRIOR, min_effective=0, **stated)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_gaussian_means_share_half_of_slope_times_shift(offset):
    parts = kb.attribute(meet(FRAME + offset, equals=TARGETS + offset))
    assert parts.labels == parts.names == ("a", "b")
    assert_allclose(parts.shares, SLOPES * TARGETS / 2, atol=1e-4)
    assert_allclose(parts.to_pandas(), SLOPES[:, None] * COVARIANCE, atol=1e-4)
    assert_allclose(parts.baseline, offset, atol=1e-6)
    assert parts.error < 1e-4


@pytest.mark.slow
def test_named_views_move_columns_that_they_do_not_name():
    table = FRAME.assign(total=FRAME.a + FRAME.b, desk="rates", patchy=FRAME.a.where(FRAME.a < 0))
    parts = kb.attribute(meet(table, beliefs=[kb.Mean(of="a", equals=1, name="up"), kb.Mean(of="b", equals=0.2)]))
    assert parts.names == ("a", "b", "total", "patchy")
    assert_allclose(parts.shares, SLOPES * TARGETS / 2, atol=1e-4)
    assert_allclose(parts.to_pandas().total, 1.6 * SLOPES, atol=1e-4)
    assert parts.to_pandas().patchy.isna().all()
    assert "prior" in repr(parts) and "experts" not in repr(parts)
    shares, moves = kb.plot.attribution(parts, coordinate="total")
    assert_allclose([bar.get_width() for bar in shares.patches], SLOPES * TARGETS / 2, atol=1e-4)
    assert_allclose([bar.get_width() for bar in moves.patches], 1.6 * SLOPES, atol=1e-4)


@pytest.mark.slow
def test_independent_views_cost_what_they_would_alone():
    beliefs = [kb.Probability(lambda u: u > 0, of="u", equals=1), kb.Variance(of="v", equals=0.5)]
    parts = kb.attribute(meet(pd.DataFrame({"u": U, "v": V}), beliefs=beliefs))
    assert_allclose(parts.shares, [np.log(2), (0.5 - 1 - np.log(0.5)) / 2], atol=1e-3)
    assert parts.responses[0, 0, 0] == pytest.approx(np.average(abs(U), weights=PRIOR), abs=1e-4)


@pytest.mark.slow
def test_two_conditions_share_what_both_rule_out():
    table = pd.DataFrame({"u": U > 0, "v": V > 1})
    parts = kb.attribute(meet(table, equals=1))
    assert_allclose(parts.shares, -np.log(np.average(table, axis=0, weights=PRIOR)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "own"), [(80, 0.97), (40, 0.86)])
def test_a_quantile_on_ties(target, own):
    losses = np.repeat([0.0, 20, 40, 60, 80], [500, 300, 60, 110, 30])
    found = kb.reweight(losses, beliefs=[kb.Quantile(level=0.9, equals=target)])
    parts = kb.attribute(found)
    assert parts.shares[0] == pytest.approx(event_divergence(0.9, own), abs=5e-5)
    assert parts.baseline + parts.responses[0] == pytest.approx(float(found.weights @ losses), abs=1e-3)


@pytest.mark.slow
def test_on_paths_a_view_moves_other_dates():
    xs = np.column_stack([0 * U, U, U + V]) / 2**0.5
    paths = kb.Paths(jnp.array([0, 0.5, 1]), jnp.asarray(xs), jnp.asarray(np.log(PRIOR)))
    found = kb.reweight(paths, beliefs=[kb.Mean(equals=1)], min_effective=0)
    parts = kb.attribute(found, at=[0.5, 1])
    assert_allclose(parts.responses[0, :, 0], [0.5, 1], atol=1e-4)
    assert parts.shares[0] == pytest.approx(stats.norm.logpdf(0) - stats.norm.logpdf(1), abs=1e-4)
    assert_allclose(kb.attribute(found).ts, [1])


@pytest.mark.slow
def test_what_cannot_be_attributed_says_why():
    with pytest.raises(ValueError, match="must have met its beliefs.*infeasible"):
        kb.attribute(meet(FRAME, equals=[99, 0], throw=False))
    with pytest.raises(ValueError, match="no times"):
        kb.attribute(meet(FRAME, equals=TARGETS), at=1)
    with pytest.raises(ValueError, match="`solve` or `reweight` returned, not DataFrame"):
        kb.attribute(FRAME)
    with pytest.raises(ValueError, match="made outside jit"):
        jax.jit(kb.attribute)(meet(FRAME, equals=TARGETS))
