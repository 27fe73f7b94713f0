"""The smile job on each history. Arguments choose among the histories."""

import sys

import jax.random as jr
import numpy as np

import klbary_jax as kb

from .common import ROOT, row, smile_sources, timed

sources = smile_sources()
yen = ROOT.parent / "shared" / "data" / "usdjpy_quotes.csv"
if yen.exists():
    sources["yen"] = (yen, None)
row("history", "days", "key", "target", "raw miss in sd", "effective sample", "not positive", "seconds")
above = kb.Relative(deviations=1)
currencies = ("EURUSD", "gold", "yen")
jobs = [(name, 60, key, above) for key, name in enumerate(sources) if name not in currencies]
jobs += [("93436", 60, 9, 0.05), ("EURUSD", 30, 1, above), ("EURUSD", 90, 2, above)]
jobs += [(name, 60, key, above) for name in currencies for key in range(3)]
for name, days, key, skew in jobs:
    if name not in sources or name not in (sys.argv[1:] or sources):
        continue
    smiles = kb.smiles.read_smiles(sources[name][0], days=days, asset=sources[name][1])
    study, seconds = timed(
        lambda smiles=smiles, skew=skew, key=key: kb.smiles.run_study(smiles, skew=skew, key=jr.key(key))
    )
    belief = study.solution.problem.beliefs[0]
    skews, target = np.asarray(study.paths["optimum"].xs[:, -1] @ belief.fn.linear), float(np.ravel(belief.lower)[0])
    row(
        name,
        days,
        key,
        target,
        float(abs(skews.mean() - target) / skews.std()),
        float(study.report.ess),
        study.nonpositive_share(),
        seconds,
    )
