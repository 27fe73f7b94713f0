import jax.random as jr
import numpy as np
import pandas as pd
import pytest

import klbary_jax as kb
from tests.cases import ROOT, near

YIELDS = ROOT.parent / "shared" / "data" / "treasury_yields.csv"


@pytest.mark.skipif(not YIELDS.exists(), reason="the Treasury's yields are not part of the project")
@pytest.mark.wide
def test_a_one_in_four_chance_of_an_inverted_curve():
    """`pytest -s` shows the report."""
    table = pd.read_csv(YIELDS)[::-1]
    dates, yields = pd.to_datetime(table.Date, format="%m/%d/%y"), table[["3 Mo", "1 Yr", "2 Yr", "5 Yr", "10 Yr"]]
    inverted = kb.Probability(lambda x: x[4] < x[2], equals=0.25, name="10 Yr below 2 Yr")
    problem = kb.estimate.fit_affine(dates, yields).problem([0.2, 0.2, 0.6], horizon=0.5, beliefs=[inverted])
    solution = kb.solve(problem, kb.LearnValue(), key=jr.key(0))
    paths = kb.sample(solution, key=jr.key(1), num_paths=10_000, save_at=[0.5])
    print(kb.diagnose(solution, key=jr.key(1), num_paths=10_000))

    last, weights = np.asarray(paths.xs[:, -1]), np.asarray(paths.weights)
    assert solution.solver == "LearnValue" and np.mean(last[:, 4] < last[:, 2]) == near(0.25, abs=0.02)
    assert 1 / np.sum(weights**2) > 0.8 * 10_000
    exact = kb.solve(problem)
    assert exact.solver == "Riccati" and exact.divergence == near(solution.divergence, abs=0.01)
