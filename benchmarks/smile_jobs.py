"""The smile job on each history. Arguments choose among the histories."""

import sys

import jax.random as jr
import numpy as np

import klbary_jax as kb

from .common import row, smile_sources, timed

sources = smile_sources()
row("history", "days", "key", "target", "raw miss in sd", "effective sample", "not positive", "seconds")
above = kb.Relative(deviations=1)
jobs = [(name, 60, key, above) for key, name in enumerate(sources) if name != "gold"] + [("93436", 60, 9, 0.05)]
jobs += [("EURUSD", 30, 1, above), ("EURUSD", 90, 2, above), *(("gold", 60, key, above) for key in range(3))]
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
