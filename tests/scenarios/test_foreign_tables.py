"""Scenarios from any library are read alike, and so are the labels of their targets and weights."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import klbary_jax as kb

DRAWS = np.random.default_rng(0).standard_normal((4000, 2))
FRAME = pd.DataFrame(DRAWS, columns=["a", "b"])
ARRAY = xr.DataArray(DRAWS, {"line": ["a", "b"]}, ["scenario", "line"])
TARGETS = {"b": -0.2, "a": 0.3}
TABLES = {
    "polars": pl.from_pandas(FRAME),
    "lazy": pl.from_pandas(FRAME).lazy(),
    "arrow": pa.table({"a": DRAWS[:, 0], "b": DRAWS[:, 1]}),
    "arrow with an index": pa.Table.from_pandas(FRAME.set_axis([f"s{i}" for i in range(4000)])),
    "xarray": ARRAY,
    "xarray transposed": ARRAY.T,
    "dataset": ARRAY.to_dataset("line"),
}


def means(found):
    return np.asarray(found.weights, float) @ DRAWS


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_any_table_is_reweighted_and_compared(name):
    table = TABLES[name]
    found = kb.reweight(table, equals=pd.Series(TARGETS))
    np.testing.assert_allclose(means(found), [0.3, -0.2], atol=1e-4)
    assert found.labels == ("a", "b")
    assert means(kb.reweight(table, beliefs=[kb.Mean(of="b", equals=0.5)]))[1] == pytest.approx(0.5, abs=1e-4)
    moved = kb.compare(table, found).to_pandas()["mean after"].to_dict()
    assert moved == pytest.approx(TARGETS, abs=1e-4)
    assert not kb.compare(table, FRAME[["b", "a"]], names=["first", "second"]).distance.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "targets",
    [
        TARGETS,
        xr.DataArray([-0.2, 0.3], {"line": ["b", "a"]}),
        xr.Dataset(TARGETS),
        pl.DataFrame(TARGETS),
        pd.DataFrame([TARGETS]),
        pl.Series([0.3, -0.2]),
        pd.Series([0.3, -0.2]),
    ],
)
def test_any_targets_are_matched(targets):
    np.testing.assert_allclose(means(kb.reweight(ARRAY, equals=targets)), [0.3, -0.2], atol=1e-4)
    np.testing.assert_allclose(means(kb.reweight(ARRAY, beliefs=[kb.Mean(equals=targets)])), [0.3, -0.2], atol=1e-4)


@pytest.mark.slow
def test_uncertainties_are_matched():
    found = kb.reweight(TABLES["polars"], equals=TARGETS, uncertainty={"b": 1e3, "a": 0.0})
    np.testing.assert_allclose(means(found), [0.3, 0], atol=0.03)


@pytest.mark.slow
def test_targets_for_other_columns_are_refused():
    with pytest.raises(ValueError, match="`equals`.*lacks 'b'; it also has 'c'"):
        kb.reweight(ARRAY, equals=xr.DataArray([0.1, 0.1], {"line": ["a", "c"]}))


@pytest.mark.slow
@pytest.mark.parametrize("convert", [lambda prior: prior, xr.DataArray, dict])
@pytest.mark.parametrize("shuffles_table", [False, True])
def test_weights_follow_their_rows(convert, shuffles_table):
    prior = np.exp(FRAME.a / 2)
    order = np.random.default_rng(1).permutation(4000)
    table = FRAME.iloc[order] if shuffles_table else FRAME
    given = convert(prior if shuffles_table else prior.iloc[order])
    own = np.average(DRAWS, axis=0, weights=prior)
    assert kb.reweight(table, equals=own, prior=given).divergence < 1e-6
    assert kb.compare(table, (table, given)).to_pandas()["mean after"]["a"] == pytest.approx(own[0])


@pytest.mark.slow
def test_polars_needs_no_pandas_and_may_hold_text(monkeypatch):
    table = TABLES["polars"].with_columns(side=pl.Series(np.where(DRAWS[:, 0] > 0, "up", "down")).cast(pl.Categorical))
    monkeypatch.setitem(sys.modules, "pandas", None)
    view = kb.Probability(lambda side: side == "up", of="side", equals=0.8)
    found = kb.reweight(table, beliefs=[view], prior=pl.Series(np.ones(4000)))
    assert found.weights @ (DRAWS[:, 0] > 0) == pytest.approx(0.8, abs=1e-4)
    assert kb.compare(table, pl.Series(np.asarray(found.weights))).labels == ("a", "b")
    assert kb.compare(table["a"], found).after[0, 0] == pytest.approx(means(found)[0], abs=1e-5)


@pytest.mark.slow
def test_a_null_is_refused_by_its_column():
    table = pl.DataFrame({"a": [1, None, 3], "b": [1, 2, 3]})
    with pytest.raises(ValueError, match="`a` must be finite"):
        kb.reweight(table, beliefs=[kb.Mean(of="a", equals=2)])
